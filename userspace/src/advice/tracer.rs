//! What advice asks of whatever traces the target.

use ampd_policies::FileId;

use crate::os::Locator;

pub trait Tracer {
    /// How to open a file that the target has used, if it is still known.
    fn locate(&self, file: FileId) -> Option<Locator>;

    /// The readahead size of a file's disk, in pages.
    fn readahead_of(&self, file: FileId) -> Option<u64>;

    /// Stops watching a file until the target next uses it, which reports its path afresh.
    fn unwatch(&mut self, file: FileId);

    /// Whether to report the references that sampling skips too. Each call that asks for them
    /// makes pages that were already reported news again.
    fn follow_readers(&mut self, follow: bool);

    /// Whether to report every use of a page at least once, in files that never miss too.
    fn set_learning(&mut self, learning: bool);

    /// While prefetching, readers' progress must arrive without delay.
    fn set_prefetching(&mut self, prefetching: bool);
}
