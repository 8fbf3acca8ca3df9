//! The modelled kernel, alone and under the live advisor, which acts on it only through advice.

use super::Cache;
use crate::advisor::Config;
use crate::kernel::{Advised, Kernel, Pace, Settings};
use crate::request::Request;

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
    max_chunks: 1 << 22,
    max_samples: crate::table_size(14),
    is_plain_lru: true,
};

/// An empty cache under advice. Without readahead, it takes advice at once.
pub fn advised(capacity: usize, settings: Settings) -> Advised {
    let (config, pace) = match settings.readahead {
        0 => (Config { is_plain_lru: !settings.has_two_lists, ..BLOCKS }, Pace::instant()),
        _ => (Config::for_kernel(), Pace::live()),
    };
    Advised::new(Kernel::new(capacity as u64, settings), config, pace)
}

impl Cache for Advised {
    fn access(&mut self, request: &Request) -> u64 {
        let before = self.kernel.pages_read;
        let mut is_write_miss = false;
        // A plain LRU cache serves one block at a time.
        if !self.kernel.settings.has_two_lists {
            let reference = request.reference();
            // Like the other policies, this one counts a miss for a write too.
            is_write_miss = request.access == crate::Access::Write
                && !self.kernel.holds(request.file, request.page);
            self.access(&reference, None, drop);
        } else if let Some(reference) = request.whole_reference() {
            self.access(&reference, None, drop);
        }
        self.kernel.pages_read - before + u64::from(is_write_miss)
    }

    fn resident(&self) -> usize {
        self.kernel.resident() as usize
    }
}
