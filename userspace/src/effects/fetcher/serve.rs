//! The fetcher's own side.

use std::ffi::OsStr;
use std::fs::File;
use std::io::stdin;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::process::ExitCode;
use std::time::Instant;

use ampd_policies::PageRange;
use rustix::fs::{Advice, fadvise};
use rustix::net::{RecvFlags, SendFlags};

use super::protocol::{Fetched, Paths, Reply, Request, receive, send};
use crate::effects::calls;
use crate::os::memory::{self, Domain};
use crate::os::tracee::View;
use crate::support::resource_use;
use crate::support::units::PAGE_SIZE;

/// Each thread waits for its batch, which bounds what the target's own reads can queue behind.
const THREADS: usize = 6;

/// Serves the socket on standard input until that closes.
pub fn serve(target: u32) -> ExitCode {
    let answer = |reply: Reply| send(stdin(), &reply, None, SendFlags::empty());
    let failure = memory::join_cgroups_of(target, std::process::id()).err();
    let work = || {
        let mut buffer = Vec::new();
        while let Ok((batch, file)) = receive::<Vec<_>>(stdin(), &mut buffer, RecvFlags::empty())
            && answer(match &failure {
                None => fetch(target, &batch, file),
                Some(_) if Domain::of(target).is_err() => Reply::Ended,
                Some(error) => Reply::Failed(format!("{error:#}")),
            })
            .is_ok()
        {}
    };
    std::thread::scope(|scope| {
        // The target's cgroup may allow no more threads.
        (1..THREADS).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, work)));
        work();
    });
    ExitCode::SUCCESS
}

/// Starts every request, and then waits for them.
pub fn fetch(target: u32, batch: &[Request], mut sent: Option<File>) -> Reply {
    let began = Instant::now();
    // A service may give up privileges as it starts, so each batch looks again.
    let has_paths = batch.iter().any(|it| it.paths.is_some());
    let Ok(view) = has_paths.then(|| View::of(target)).transpose() else { return Reply::Ended };
    let started = Vec::from_iter(batch.iter().map(|request| {
        let file =
            request.paths.as_ref().map_or_else(|| sent.take(), |it| open(view.as_ref()?, it))?;
        fadvise(&file, 0, None, Advice::Random).ok();
        let start = |&range| pages_read_by(|| calls::advise(&file, range, Advice::WillNeed));
        Some((request.ranges.iter().map(start).collect(), file))
    }));
    let finish = |(request, started): (&Request, Option<(Vec<u64>, File)>)| {
        let pages = started.map(|(pages, file)| wait_for(&file, request, pages));
        Fetched { number: request.number, pages: pages.unwrap_or_default(), took: began.elapsed() }
    };
    Reply::Fetched(batch.iter().zip(started).map(finish).collect())
}

fn open(view: &View, paths: &Paths) -> Option<File> {
    let file = paths.places.iter().find_map(|path| view.open(OsStr::from_bytes(path)).ok())?;
    (file.metadata().ok()?.len().div_ceil(PAGE_SIZE) > paths.last_page).then_some(file)
}

/// Waits for a request, of whose ranges so many `pages` are on their way.
fn wait_for(file: &File, request: &Request, mut pages: Vec<u64>) -> Vec<u64> {
    let mut buffer = Vec::new();
    let mut read = |range: &PageRange, first: u64| {
        buffer.resize(((range.end() - 1 - first) * PAGE_SIZE + 1) as usize, 0);
        pages_read_by(|| drop(file.read_at(&mut buffer, first * PAGE_SIZE)))
    };
    let mut ranges = request.ranges.iter().zip(&mut pages);
    if request.paths.is_none() {
        // A read makes a page look used, which matters under pressure. So only one is read.
        ranges.rfind(|(_, pages)| **pages > 0).map(|(range, _)| read(range, range.end() - 1));
        return pages;
    }
    for (range, pages) in ranges {
        // The kernel may have cut the request short. Then a read fetches the rest.
        let is_whole = *pages == u64::from(range.pages);
        *pages += read(range, if is_whole || *pages == 0 { range.end() - 1 } else { range.first });
    }
    pages
}

fn pages_read_by(action: impl FnOnce()) -> u64 {
    let sectors = || resource_use::of(libc::RUSAGE_THREAD).ru_inblock as u64;
    let before = sectors();
    action();
    (sectors().saturating_sub(before) * 512).div_ceil(PAGE_SIZE)
}
