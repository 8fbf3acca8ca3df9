//! Which of a file's pages are in the cache now.

use std::fs::File;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::time::Instant;

use rustix::fs::{OFlags, fcntl_setfl, fstatfs};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::leases::Leases;
use super::locator::OVERLAY_MAGIC;
use crate::events::{Locator, Residency};
use crate::support::units::kernel_page_size;

const SYS_CACHESTAT: libc::c_long = 451;
const PARTS: u64 = 32;
/// Without `cachestat`, each page must be looked up, so a larger file is left out.
const MAX_MAPPED_BYTES: u64 = 16 << 30;

/// How many of the kernel's pages are cached in these bytes, and how many of those await writing. None before
/// Linux 6.5, and without permission to write. An overlay shows no pages.
pub fn cachestat(file: &File, (offset, length): (u64, u64)) -> Option<(u64, u64)> {
    let mut counts = [0u64; 5];
    // SAFETY: the arrays have the layouts of `struct cachestat_range` and `struct cachestat`.
    let result = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), &[offset, length], &mut counts, 0)
    };
    let [cached, dirty, under_writeback, ..] = counts;
    (result == 0).then_some((cached, dirty + under_writeback))
}

/// None if that cannot be told by `deadline`, or without breaking a lease or changing an access time.
pub fn of(locator: &Locator, leases: &Leases, deadline: Instant) -> Option<Residency> {
    let file = locator.open_unless(|found| leases.may_cover(found))?;
    // Where this is refused, `mincore` would also call every page cached.
    fcntl_setfl(&file, OFlags::NOATIME).ok()?;
    let (size, page) = (file.metadata().ok()?.len(), kernel_page_size());
    let is_overlay = fstatfs(&file).ok()?.f_type as u64 == OVERLAY_MAGIC;
    let mut residency = Residency { size, cached: 0, dirty: Some(0), parts: Vec::new() };
    let pages = size.div_ceil(page);
    let parts = PARTS.min(pages);
    for part in 0..parts {
        (Instant::now() < deadline).then_some(())?;
        let bytes = pages * part / parts * page..pages * (part + 1) / parts * page;
        let counted =
            cachestat(&file, (bytes.start, bytes.end - bytes.start)).filter(|_| !is_overlay);
        let looked_up = || (size <= MAX_MAPPED_BYTES).then(|| mincore(&file, &bytes))?;
        let cached = counted.map(|it| it.0).or_else(looked_up)? * page;
        residency.cached = size.min(residency.cached + cached);
        residency.dirty = residency.dirty.zip(counted).map(|(sum, it)| size.min(sum + it.1 * page));
        residency.parts.push((100 * cached).div_ceil(bytes.end - bytes.start) as u8);
    }
    Some(residency)
}

fn mincore(file: &File, bytes: &Range<u64>) -> Option<u64> {
    let length = (bytes.end - bytes.start) as usize;
    let mut pages = vec![0u8; length / kernel_page_size() as usize];
    // SAFETY: the mapping is new, allows no access and is removed here, and `pages` has a byte for each of its pages.
    let result = unsafe {
        let start = mmap(
            std::ptr::null_mut(),
            length,
            ProtFlags::empty(),
            MapFlags::SHARED,
            file,
            bytes.start,
        )
        .ok()?;
        let result = libc::mincore(start, length, pages.as_mut_ptr());
        munmap(start, length).ok();
        result
    };
    (result == 0).then(|| pages.iter().map(|&page| u64::from(page & 1)).sum())
}

#[test]
fn both_ways_of_counting_agree() {
    use std::os::unix::fs::FileExt;
    let (file, page) = (tempfile::tempfile_in("/var/tmp").unwrap(), kernel_page_size());
    file.write_all_at(&vec![1; 3 * page as usize], 0).unwrap();
    assert_eq!(mincore(&file, &(0..3 * page)), Some(3));
    assert!(cachestat(&file, (0, 3 * page)).is_none_or(|(cached, _)| cached == 3));
}
