//! The modelled kernel, alone and under the live advisor, which acts on it only through advice.

use super::{Cache, Prefetches};
use crate::advisor::Config;
use crate::kernel::{Advised, Kernel, Pace, Settings};
use crate::simulate::Request;

/// Its misses count every block read, those read ahead too.
impl Cache for Kernel {
    fn access(&mut self, request: &Request) -> u64 {
        let before = self.pages_read;
        if let Some(reference) = request.whole_reference() {
            Kernel::access(self, &reference);
        }
        self.changes.clear();
        self.pages_read - before
    }

    fn resident(&self) -> usize {
        Kernel::resident(self) as usize
    }
}

/// A cache of single blocks, which has no readahead to make room for or to stay behind.
const BLOCKS: Config = Config {
    chunk_order: 0,
    min_headroom: 1,
    first_headroom: 1,
    lag: 0,
    prefetch_budget: 8,
    max_chunks: 1 << 22,
    max_samples: crate::table_size(14),
    is_plain_lru: true,
};

/// A cache under advice. Its misses count every block read, prefetched ones too.
pub struct Auto {
    cache: Advised,
    /// Whether it is a plain LRU cache, which serves one block at a time.
    is_plain: bool,
}

impl Auto {
    /// An empty LRU cache of single blocks, which takes advice at once.
    pub fn new(capacity: usize) -> Self {
        Self::on(capacity, Settings::default())
    }

    /// An empty cache of a kernel with these settings. Without readahead, it takes advice at once.
    pub fn on(capacity: usize, settings: Settings) -> Self {
        let is_plain = !settings.has_two_lists;
        let (config, pace) = match settings.readahead {
            0 => (Config { is_plain_lru: is_plain, ..BLOCKS }, Pace::instant()),
            _ => (Config::for_kernel(), Pace::live()),
        };
        Self { cache: Advised::new(Kernel::new(capacity as u64, settings), config, pace), is_plain }
    }
}

impl Cache for Auto {
    fn access(&mut self, request: &Request) -> u64 {
        let before = self.cache.kernel.pages_read;
        let mut is_write_miss = false;
        if self.is_plain {
            let reference = request.reference();
            // Like the other policies, this one counts a miss for a write too.
            is_write_miss = request.access == crate::Access::Write
                && !self.cache.kernel.holds(request.file, request.page);
            self.cache.access(&reference, None, drop);
        } else if let Some(reference) = request.whole_reference() {
            self.cache.access(&reference, None, drop);
        }
        self.cache.kernel.pages_read - before + u64::from(is_write_miss)
    }

    fn resident(&self) -> usize {
        self.cache.kernel.resident() as usize
    }

    fn prefetches(&self) -> Option<Prefetches> {
        let used = self.cache.advisor.statuses().map(|(_, status)| status.outcome.prefetches_used);
        Some(Prefetches { issued: self.cache.prefetched, used: used.sum() })
    }
}
