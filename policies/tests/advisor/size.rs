//! Caches and trees that are far larger than the advisor's tables.

use ampd_policies::advisor::{Config, Reason};
use ampd_policies::kernel::{Advised, Kernel, Pace, Settings};
use ampd_policies::{Reference, Sampling};

use crate::machine::{User, reader};

/// Loops, and checks the last pass against the floor and the claimed saving against the true one.
fn assert_loop_is_helped(mut cache: Advised, pass: impl Iterator<Item = Reference> + Clone) {
    const PASSES: u64 = 4;
    let pages: u64 = pass.clone().map(|reference| u64::from(reference.range.pages)).sum();
    let mut before = 0;
    for _ in 0..PASSES {
        before = cache.kernel.pages_read;
        pass.clone().for_each(|reference| cache.access(&reference, None, drop));
    }
    let (last, capacity) = (cache.kernel.pages_read - before, cache.kernel.capacity);
    assert!(last < pages - capacity * 3 / 4, "{last} of {pages} pages read");
    let (_, status) = cache.advisor.statuses().next().expect("one context");
    let saved = PASSES * pages - cache.kernel.pages_read;
    assert_eq!(status.reason, Reason::LoopTooLarge);
    assert!(status.outcome.saved.abs_diff(saved as i64) < saved / 4, "{status:?}, against {saved}");
}

fn cache(capacity: u64, readahead: u64, sampling: u8) -> Advised {
    let pace = Pace { sampling: Sampling::from(sampling), ..Pace::live() };
    Advised::new(Kernel::new(capacity, Settings::linux(readahead)), Config::for_kernel(), pace)
}

#[test]
fn a_loop_is_helped_in_a_cache_of_256_gibibytes() {
    let (capacity, user) = (256 << 18, reader(1, 1));
    let (mut cache, pages) = (cache(capacity, 512, 9), capacity * 3 / 2);
    cache.kernel.extend_file(user.reference(0, 0).range.file, pages);
    assert_loop_is_helped(cache, (0..pages).step_by(512).map(|first| user.reference(first, 512)));
}

#[test]
fn a_loop_over_a_million_files_is_helped() {
    let files = (0..1_000_000).map(|file| User { file, ..reader(1, 0) }.reference(0, 1));
    assert_loop_is_helped(cache(660_000, 32, 4), files);
}
