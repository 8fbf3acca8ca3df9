//! What readahead would cost a stream that has it turned off.

use super::REQUEST_PAGES;
use crate::{FileId, Map, PageRange};

/// Costs are averages over about this many misses.
const RECENT_MISSES: f64 = 128.0;
/// This many threads can scan one file at once and be recognised.
const SCANS: usize = 8;
/// Readahead on `read` is in step with a scan only after this many misses in a row.
const STEPS_TO_SCAN: u32 = 4;
/// Each of two generations holds this many windows.
const MAX_WINDOWS: usize = 14_000;

/// The cost of a stream's recent misses, in pages: as they were, and with readahead.
#[derive(Clone, Debug)]
pub struct Forecast {
    pub misses: u64,
    /// The pages that readahead read for each one used, while it was on.
    pub amplification: f64,
    /// Where recent runs of misses have got to, and in how many steps.
    runs: [(u64, u32); SCANS],
    without: f64,
    with: f64,
}

impl Forecast {
    pub fn new(amplification: f64) -> Self {
        Self { misses: 0, amplification, runs: [(u64::MAX, 0); SCANS], without: 0.0, with: 0.0 }
    }

    /// Takes in a miss, and returns the pages that it would have read. A fault would have read
    /// `around` pages.
    pub fn miss(&mut self, range: PageRange, around: Option<u64>) -> f64 {
        let pages = f64::from(range.pages);
        let run = self.runs.iter().position(|&(end, _)| end == range.first);
        let steps = run.map_or(0, |run| self.runs[run].1.saturating_add(1));
        self.runs[run.unwrap_or(self.misses as usize % SCANS)] = (range.end(), steps);
        let read = match around {
            Some(around) => around as f64,
            None if steps < STEPS_TO_SCAN => pages * self.amplification,
            None => pages,
        };
        // The first two reads of a run wait for the disk. Later ones find their pages on the way.
        let cost = match around {
            Some(_) if steps > 0 => pages,
            Some(0) => 0.0,
            None if steps > 1 => read,
            _ => read + REQUEST_PAGES,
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
