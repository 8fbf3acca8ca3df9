//! Connects advice to the probes.

use ampd_policies::FileId;

use crate::advice::Tracer;
use crate::capture::Decoder;
use crate::os::Locator;

impl Tracer for Decoder {
    fn locate(&self, file: FileId) -> Option<Locator> {
        self.locator(file)
    }

    fn readahead_of(&self, file: FileId) -> Option<u64> {
        self.readahead(file)
    }

    fn unwatch(&mut self, file: FileId) {
        self.steering().unwatch(file);
    }

    fn follow_readers(&mut self, follow: bool) {
        self.steering().follow_readers(follow);
    }

    fn set_learning(&mut self, learning: bool) {
        self.steering().set_learning(learning);
    }

    fn set_prefetching(&mut self, prefetching: bool) {
        self.steering().set_prefetching(prefetching);
    }
}
