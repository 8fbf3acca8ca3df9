//! Carrying out one request, in a way that leaves no trace but the cached pages.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ampd_policies::PageRange;
use ampd_policies::ahead::{Entry, Listing};
use parking_lot::Mutex;
use rustix::fs::{
    Advice, AtFlags, Dir, FileType, OFlags, StatxAttributes, StatxFlags, fadvise, fcntl_setfl,
    statx,
};

use super::protocol::{Fetched, Job, Request, Source};
use crate::effects::calls;
use crate::events::Locator;
use crate::os::leases::Leases;
use crate::os::tracee::View;
use crate::support::resource_use;
use crate::support::units::PAGE_SIZE;

/// A service may give up privileges as it starts, and a descriptor holds a deleted file's space.
const REUSE: Duration = Duration::from_millis(10);

/// The latest of something that is costly to get, and what it was got for.
#[derive(smart_default::SmartDefault)]
struct Latest<K, V>(#[default(None.into())] Mutex<Option<(K, Instant, Arc<V>)>>);

impl<K: PartialEq + Clone, V> Latest<K, V> {
    fn get(&self, key: &K, make: impl FnOnce() -> Option<V>) -> Option<Arc<V>> {
        if let Some((known, at, value)) = &*self.0.lock()
            && known == key
            && at.elapsed() < REUSE
        {
            return Some(value.clone());
        }
        let value = Arc::new(make()?);
        *self.0.lock() = Some((key.clone(), Instant::now(), value.clone()));
        Some(value)
    }
}

#[derive(Default)]
pub struct Jobs {
    view: Latest<u32, View>,
    file: Latest<Locator, File>,
    leases: Leases,
}

impl Jobs {
    /// What came of it, and how long its pages took. None if its reader has ended.
    pub fn run(&self, request: &Request) -> Option<(Fetched, Duration)> {
        let view = || self.view.get(&request.reader, || View::of(request.reader).ok());
        let mut fetched = Fetched { number: request.number, ..Fetched::default() };
        let (source, ranges) = match &request.job {
            Job::Read(source, ranges) => (source, ranges),
            Job::List { path, beside, most } => {
                fetched.listing =
                    Some(list(&*view()?, path, beside, *most).unwrap_or(Listing::Refused));
                return Some((fetched, Duration::ZERO));
            }
        };
        let open = |view: &View, path| {
            view.open_unless(as_path(path), |it| self.leases.may_cover(it)).ok()
        };
        let file = match source {
            Source::Used(locator) => {
                self.file.get(locator, || locator.open().filter(is_made_quiet))
            }
            Source::Listed(path) => open(&*view()?, path).filter(is_made_quiet).map(Arc::new),
            Source::Remembered { places, last_page } => {
                let view = view()?;
                let has_it = |file: &File| {
                    file.metadata().is_ok_and(|it| it.len().div_ceil(PAGE_SIZE) > *last_page)
                };
                // The user asked for these, so they are read even if that shows.
                let file = places.iter().find_map(|path| open(&view, path)).filter(has_it);
                file.inspect(|it| _ = is_made_quiet(it)).map(Arc::new)
            }
        };
        let began = Instant::now();
        if let Some(file) = file {
            fetched.pages = read(&file, ranges, matches!(source, Source::Remembered { .. }));
        }
        Some((fetched, began.elapsed()))
    }
}

/// That of the root is empty.
fn as_path(path: &[u8]) -> &OsStr {
    OsStr::from_bytes(if path.is_empty() { b"/" } else { path })
}

/// Keeps reads of a file from setting off readahead, and from changing its access time if it can.
fn is_made_quiet(file: &File) -> bool {
    fadvise(file, 0, None, Advice::Random).ok();
    fcntl_setfl(file, OFlags::NOATIME).is_ok()
}

/// Asks for all the ranges, waits for them, and returns how many pages of each came from disk.
fn read(file: &File, ranges: &[PageRange], must_be_whole: bool) -> Vec<u64> {
    let start = |&range| pages_read_by(|| calls::advise(file, range, Advice::WillNeed));
    let (mut pages, mut buffer) = (Vec::from_iter(ranges.iter().map(start)), Vec::new());
    for (range, pages) in ranges.iter().zip(&mut pages).filter(|it| must_be_whole || *it.1 > 0) {
        // The kernel may have cut the request short. But a read makes its pages look used, which
        // matters under pressure.
        let reads_rest = must_be_whole && (1..range.pages.into()).contains(pages);
        let first = if reads_rest { range.first } else { range.end() - 1 };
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

/// Reads a directory and the inodes of its entries.
fn list(view: &View, path: &[u8], beside: &[u8], most: usize) -> Option<Listing> {
    let (directory, mount) = view.open_directory(as_path(path), as_path(beside)).ok()?;
    fcntl_setfl(&directory, OFlags::NOATIME).ok()?;
    let mut directory = Dir::new(directory).ok()?;
    let names = directory.by_ref().map_while(Result::ok).filter(|it| {
        matches!(it.file_type(), FileType::RegularFile | FileType::Directory | FileType::Unknown)
            && ![c".", c".."].contains(&it.file_name())
    });
    let mut names = Vec::from_iter(names.take(most + 1).enumerate());
    if names.len() > most {
        return Some(Listing::TooLong);
    }
    // Inodes lie on disk in this order.
    names.sort_by_key(|(_, it)| it.ino());
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
    let wanted = StatxFlags::TYPE | StatxFlags::SIZE | StatxFlags::MNT_ID;
    let describe = |(place, found): &(usize, rustix::fs::DirEntry)| {
        let status = statx(directory.fd().ok()?, found.file_name(), flags, wanted).ok()?;
        let is_here = status.stx_mnt_id == mount
            && !status.stx_attributes.contains(StatxAttributes::AUTOMOUNT);
        let pages = match FileType::from_raw_mode(status.stx_mode.into()) {
            FileType::RegularFile if is_here => Some(status.stx_size.div_ceil(PAGE_SIZE)),
            FileType::Directory if is_here => None,
            _ => return None,
        };
        Some((
            *place,
            Entry { name: found.file_name().to_bytes().into(), inode: found.ino(), pages },
        ))
    };
    let mut entries =
        view.credentials.assume(|| Ok(Vec::from_iter(names.iter().filter_map(describe)))).ok()?;
    entries.sort_by_key(|it| it.0);
    Some(Listing::Entries(entries.into_iter().map(|it| it.1).collect()))
}

#[cfg(test)]
mod tests {
    use std::fs::{self, FileTimes};
    use std::time::SystemTime;

    use super::*;
    use crate::events::Name;

    fn run(job: Job) -> Fetched {
        let request = Request { number: 7, reader: std::process::id(), is_urgent: false, job };
        Jobs::default().run(&request).unwrap().0
    }

    fn name(path: &std::path::Path) -> Name {
        path.as_os_str().as_bytes().into()
    }

    #[test]
    fn a_remembered_file_is_sought_in_each_place_and_must_be_long_enough() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, [1; 8192]).unwrap();
        let ranges_read = [1, 2].map(|last_page| {
            let places = vec![b"/absent"[..].into(), name(file.path())];
            let ranges = vec![PageRange { pages: 2, ..PageRange::default() }];
            run(Job::Read(Source::Remembered { places, last_page }, ranges)).pages.len()
        });
        assert_eq!(ranges_read, [1, 0]);
    }

    #[test]
    fn a_listing_has_only_files_and_directories_of_one_filesystem_and_leaves_no_trace() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path();
        fs::write(path.join("file"), [1; 4097]).unwrap();
        fs::create_dir(path.join("below")).unwrap();
        std::os::unix::fs::symlink("file", path.join("link")).unwrap();
        File::open(path)
            .unwrap()
            .set_times(FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH))
            .unwrap();
        let list =
            |beside, most| run(Job::List { path: name(path), beside, most }).listing.unwrap();

        let Listing::Entries(mut entries) = list(name(&path.join("file")), 2) else { panic!() };
        entries.sort_by_key(|it| it.pages);
        let entries = Vec::from_iter(entries.iter().map(|it| (&*it.name, it.pages)));
        assert_eq!(entries, [(&b"below"[..], None), (&b"file"[..], Some(2))]);
        assert_eq!(list(name(path), 1), Listing::TooLong);
        assert_eq!(list(b"/proc"[..].into(), 2), Listing::Refused);
        assert_eq!(path.metadata().unwrap().accessed().unwrap(), SystemTime::UNIX_EPOCH);
    }
}
