//! The system calls that give advice. None changes data or leaves state in the target.

use std::fs::File;
use std::num::NonZeroU64;
use std::time::{Duration, SystemTime};

use ampd_policies::PageRange;
use ampd_policies::advisor::WRITEBACK_SECONDS;
use rustix::fs::{Advice, fadvise};

use crate::os::residency::cachestat;
use crate::support::units::PAGE_SIZE;

/// Its offset and length.
pub fn bytes(range: PageRange) -> (u64, u64) {
    (range.first.saturating_mul(PAGE_SIZE), u64::from(range.pages) * PAGE_SIZE)
}

/// `DontNeed` evicts the clean, unmapped pages in a range. `WillNeed` starts reading pages in,
/// charged to the calling process.
pub fn advise(file: &File, range: PageRange, advice: Advice) {
    let (offset, length) = bytes(range);
    // No length would mean the whole file. The result says nothing of what was done.
    if let Some(length) = NonZeroU64::new(length) {
        fadvise(file, offset, Some(length), advice).ok();
    }
}

/// Whether pages here may await writing, which dropping them would hasten. The probes see most
/// writes, but not those that sampling skipped or that another process made before advice began.
///
/// Where the kernel will not say, any recent change to the file counts, unless it came before
/// `traced_since`: pages written then are not among those that ampd has seen read in.
pub fn may_be_dirty(file: &File, range: PageRange, traced_since: SystemTime) -> bool {
    dirty_pages(file, range).map_or_else(|| has_changed(file, traced_since), |pages| pages > 0)
}

/// None if the kernel will not say, or shows no pages.
fn dirty_pages(file: &File, range: PageRange) -> Option<u64> {
    cachestat(file, bytes(range)).filter(|&(cached, _)| cached > 0).map(|(_, dirty)| dirty)
}

fn has_changed(file: &File, since: SystemTime) -> bool {
    let written_back = SystemTime::now() - Duration::from_secs(WRITEBACK_SECONDS.into());
    let modified = file.metadata().and_then(|status| status.modified());
    !modified.is_ok_and(|modified| modified < since.max(written_back))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn where_the_kernel_cannot_tell_a_file_that_changed_while_traced_is_dirty() {
        let (file, now) = (tempfile::tempfile().unwrap(), SystemTime::now());
        let (uncached, seconds) =
            (PageRange { pages: 8, ..PageRange::default() }, Duration::from_secs);
        assert_eq!(dirty_pages(&file, uncached), None);
        for (changed_ago, traced_for, is_dirty) in [(5, 10, true), (5, 2, false), (60, 90, false)] {
            file.set_modified(now - seconds(changed_ago)).unwrap();
            assert_eq!(may_be_dirty(&file, uncached, now - seconds(traced_for)), is_dirty);
        }
    }
}
