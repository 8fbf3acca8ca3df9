//! The child process that reads remembered pages in.
//!
//! It is moved into the target's cgroups, which then pay for the pages and for the disk. Paths come
//! from a file and are not trusted, so it opens them as the target would: under the target's root,
//! and with its credentials.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufReader};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::process::ExitCode;
use std::sync::Mutex;

use ampd_policies::PageRange;
use ampd_policies::warm::Piece;
use rustix::fs::{Advice, fadvise};
use serde::{Deserialize, Serialize};

use crate::effects::calls;
use crate::effects::readahead::helper;
use crate::events::Name;
use crate::os::tracee::View;
use crate::support::resource_use;
use crate::support::units::PAGE_SIZE;

/// Each thread waits for its batch of orders, which bounds what the target's own reads can queue behind.
const THREADS: usize = 6;

#[derive(Serialize, Deserialize)]
pub struct Order {
    pub number: usize,
    /// Where the file may be, the likeliest first.
    pub places: Vec<Name>,
    /// The last page that was remembered. A file that no longer has it holds other data.
    pub last_page: u64,
    pub piece: Piece,
}

#[derive(Serialize, Deserialize)]
pub struct Reply {
    pub number: usize,
    /// How many pages of each range came from disk.
    pub pages: Vec<u64>,
}

/// The answer to a batch of orders. None means that the target has ended.
pub type Replies = Option<Vec<Reply>>;

/// Serves batches of orders from standard input until that closes.
pub fn serve(target: u32) -> ExitCode {
    let batches = Mutex::new(helper::receive::<Vec<Order>>(BufReader::new(io::stdin())));
    let next = || batches.lock().ok()?.next();
    let work = || {
        for orders in std::iter::from_fn(next) {
            // A service may give up privileges as it starts.
            let replies = View::of(target).ok().map(|view| fetch(&view, &orders));
            if helper::send(io::stdout().lock(), &replies).is_err() {
                break;
            }
        }
    };
    std::thread::scope(|scope| {
        // The target's cgroup may allow no more threads.
        (1..THREADS).for_each(|_| drop(std::thread::Builder::new().spawn_scoped(scope, work)));
        work();
    });
    ExitCode::SUCCESS
}

fn open(view: &View, order: &Order) -> Option<File> {
    let file = order.places.iter().find_map(|path| view.open(OsStr::from_bytes(path)).ok())?;
    (file.metadata().ok()?.len().div_ceil(PAGE_SIZE) > order.last_page).then_some(file)
}

/// Starts every request, and then waits for them.
fn fetch(view: &View, orders: &[Order]) -> Vec<Reply> {
    let started = Vec::from_iter(orders.iter().map(|order| {
        let file = open(view, order)?;
        fadvise(&file, 0, None, Advice::Random).ok();
        let pages = order.piece.iter().map(|&it| pages_read_by(|| calls::prefetch(&file, it)));
        Some((Vec::from_iter(pages), file))
    }));
    let reply = |(order, started): (&Order, Option<_>)| {
        let pages = started.map(|(pages, file)| finish(&file, &order.piece, pages));
        Reply { number: order.number, pages: pages.unwrap_or_default() }
    };
    orders.iter().zip(started).map(reply).collect()
}

/// Waits for a piece, of whose ranges so many `pages` are on their way.
fn finish(file: &File, piece: &[PageRange], mut pages: Vec<u64>) -> Vec<u64> {
    let mut buffer = Vec::new();
    for (range, pages) in piece.iter().zip(&mut pages) {
        // The kernel may have cut the request short. Then a read fetches the rest.
        let is_whole = *pages == u64::from(range.pages);
        let first = if is_whole || *pages == 0 { range.end() - 1 } else { range.first };
        buffer.resize(((range.end() - 1 - first) * PAGE_SIZE + 1) as usize, 0);
        *pages += pages_read_by(|| drop(file.read_at(&mut buffer, first * PAGE_SIZE)));
    }
    pages
}

fn pages_read_by(action: impl FnOnce()) -> u64 {
    let sectors = || resource_use::of(libc::RUSAGE_THREAD).ru_inblock as u64;
    let before = sectors();
    action();
    (sectors().saturating_sub(before) * 512).div_ceil(PAGE_SIZE)
}
