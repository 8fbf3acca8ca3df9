//! What readahead would cost a stream that has it turned off.

use super::REQUEST_PAGES;
use crate::{FileId, Map, PageRange};

/// Costs are averages over about this many misses.
const RECENT_MISSES: f64 = 128.0;
/// This many threads can scan one file at once and be recognised.
const SCANS: usize = 8;
/// Each of two generations holds this many windows.
const MAX_WINDOWS: usize = 14_000;

/// The cost of a stream's recent misses, in pages: as they were, and with readahead.
#[derive(Clone, Debug)]
pub struct Forecast {
    pub misses: u64,
    /// The pages that readahead read for each one used, while it was on.
    amplification: f64,
    ends: [u64; SCANS],
    without: f64,
    with: f64,
}

impl Forecast {
    pub fn new(amplification: f64) -> Self {
        Self { misses: 0, amplification, ends: [u64::MAX; SCANS], without: 0.0, with: 0.0 }
    }

    /// Takes in a miss, and returns the pages that it would have read. A fault would have read
    /// `around` pages.
    pub fn miss(&mut self, range: PageRange, around: Option<u64>) -> f64 {
        let pages = f64::from(range.pages);
        let scan = self.ends.iter().position(|&end| end == range.first);
        self.ends[scan.unwrap_or(self.misses as usize % SCANS)] = range.end();
        let read = around.map_or(pages * self.amplification, |around| around as f64);
        // A scan's readahead runs in the background, and nobody waits for its requests.
        let (read, cost) = match scan {
            Some(_) => (around.map_or(pages, |_| read), pages),
            None if read == 0.0 => (0.0, 0.0),
            None => (read, read + REQUEST_PAGES),
        };
        self.misses += 1;
        self.without += (pages + REQUEST_PAGES - self.without) / RECENT_MISSES;
        self.with += (cost - self.with) / RECENT_MISSES;
        read
    }

    pub fn favours_readahead(&self) -> bool {
        self.misses as f64 > RECENT_MISSES && self.with < self.without
    }
}

/// The windows that the cache would hold, had each fault read one.
#[derive(Default)]
pub struct Windows {
    /// When each would have been read. The newer generation comes first.
    read_at: [Map<(FileId, u64), u64>; 2],
    /// The time: how many pages would have been read in.
    now: u64,
}

impl Windows {
    pub fn pass(&mut self, pages: u64) {
        self.now += pages;
    }

    /// Returns the pages that a fault here would have read.
    pub fn read(&mut self, range: PageRange, window: u64, capacity: u64) -> u64 {
        let key = (range.file, range.first / window.max(1));
        let read_at = self.read_at.iter().find_map(|generation| generation.get(&key));
        if read_at.is_some_and(|then| self.now - then < capacity) {
            return 0;
        }
        if self.read_at[0].len() >= MAX_WINDOWS {
            self.read_at.swap(0, 1);
            self.read_at[0].clear();
        }
        self.now += window;
        self.read_at[0].insert(key, self.now);
        window
    }
}
