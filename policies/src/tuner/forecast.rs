//! What readahead would cost a stream that has it turned off.

use super::REQUEST_PAGES;
use crate::PageRange;

/// Costs are averages over about this many misses.
const RECENT_MISSES: f64 = 128.0;
/// The share of hot pages is an average over about this many sampled ones.
const RECENT_SAMPLES: f64 = 16.0;
/// This many threads can scan one file at once and be recognised.
const SCANS: usize = 8;
/// Readahead on `read` is in step with a scan only after this many misses in a row.
const STEPS_TO_SCAN: u32 = 4;

/// The cost of recent misses, in pages: as they were, and with readahead.
#[derive(Clone, Copy, Debug, Default)]
pub struct Costs {
    pub misses: u64,
    without: f64,
    with: f64,
}

impl Costs {
    pub fn add(&mut self, range: PageRange, with: f64) {
        self.misses += 1;
        self.without += (f64::from(range.pages) + REQUEST_PAGES - self.without) / RECENT_MISSES;
        self.with += (with - self.with) / RECENT_MISSES;
    }

    pub fn favour_readahead(&self) -> bool {
        self.misses as f64 > RECENT_MISSES && self.with < self.without
    }
}

/// Misses that follow one another in a file.
#[derive(Clone, Copy, Debug)]
struct Run {
    end: u64,
    steps: u32,
    /// When it took its last step, in pages read by all.
    at: u64,
}

#[derive(Clone, Debug)]
pub struct Forecast {
    pub costs: Costs,
    /// The pages that readahead read for each one used, while it was on.
    pub amplification: f64,
    /// The share of faults that are on hot pages. Linux keeps those cached only with readahead on.
    pub hot_share: f64,
    runs: [Run; SCANS],
}

impl Forecast {
    pub fn new(amplification: f64) -> Self {
        let runs = [Run { end: u64::MAX, steps: 0, at: 0 }; SCANS];
        Self { costs: Costs::default(), amplification, hot_share: 0.0, runs }
    }

    pub fn note_sample(&mut self, is_hot: bool) {
        self.hot_share += (f64::from(is_hot) - self.hot_share) / RECENT_SAMPLES;
    }

    /// What a fault would have cost, had it read `around` pages unless its own was hot.
    pub fn fault(&mut self, range: PageRange, around: f64) -> f64 {
        match self.step(range, 0).0 {
            0 => (1.0 - self.hot_share) * (around + around.min(1.0) * REQUEST_PAGES),
            _ => range.pages.into(),
        }
    }

    /// What a read would have cost. `now` counts the pages read by all.
    pub fn read(&mut self, range: PageRange, now: u64, window: u64, capacity: u64) -> f64 {
        let (pages, (steps, pause)) = (f64::from(range.pages), self.step(range, now));
        // A scan has up to two windows waiting. With many scans, they are evicted before their turn.
        let is_too_slow = pause as f64 * 2.0 * window as f64 / pages > capacity as f64;
        // The first two reads of a run wait for the disk. Later ones find their pages on the way.
        if steps < 2 || is_too_slow {
            pages * self.amplification + REQUEST_PAGES
        } else if steps < STEPS_TO_SCAN {
            pages * self.amplification
        } else {
            pages
        }
    }

    /// Returns how many steps the miss's run has taken, and the time since its last.
    fn step(&mut self, range: PageRange, now: u64) -> (u32, u64) {
        let place = self.runs.iter().position(|run| run.end == range.first);
        let run = &mut self.runs[place.unwrap_or(self.costs.misses as usize % SCANS)];
        let steps = place.map_or(0, |_| run.steps.saturating_add(1));
        let last = std::mem::replace(run, Run { end: range.end(), steps, at: now });
        (steps, now.saturating_sub(last.at))
    }
}
