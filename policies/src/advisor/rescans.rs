//! Loops that no single context sees.
//!
//! A database scans one table from a new stack for each query plan, so every context looks
//! sequential while the data is looped over. The ghost list shows it: the context's misses run
//! forwards through pages that were cached before.

use crate::PageRange;

/// The evidence covers about this many pages read in.
const WINDOW_PAGES: f64 = 1024.0;
/// A rescan begins when this share of them are such misses, and ends below the second.
const BEGINS_ABOVE: f64 = 0.95;
const ENDS_BELOW: f64 = 0.5;
/// Workers that share a scan can miss this far behind one another.
const SLACK_PAGES: u64 = 4096;
/// Random misses also go forwards at times, but not for this many in a row.
const ORDERED_MISSES: u32 = 12;

#[derive(Debug, Default)]
pub struct Rescan {
    ordered: u32,
    share: f64,
    /// The mean time for which those pages had gone unused.
    pub period: f64,
    pub is_on: bool,
}

impl Rescan {
    /// Whether its latest misses have run forwards.
    pub fn is_sweeping(&self) -> bool {
        self.ordered >= ORDERED_MISSES
    }

    /// Takes in how long a chunk that is read again had gone unused.
    pub fn note_absence(&mut self, away: u64) {
        self.period += (away as f64 - self.period) / 8.0;
    }

    pub fn note_miss(&mut self, last: PageRange, range: PageRange, is_ghost: bool) {
        if range.file != last.file || range.first != last.end() {
            let is_near = range.first.abs_diff(last.end()) <= SLACK_PAGES.min(last.end() / 16);
            let starts_afresh = range.file != last.file || (range.first < last.end() && !is_near);
            self.ordered = if starts_afresh { 0 } else { self.ordered.saturating_add(1) };
        } else {
            self.ordered = self.ordered.saturating_add(u32::from(range.first.is_multiple_of(256)));
        }
        let weight = (f64::from(range.pages) / WINDOW_PAGES).min(1.0);
        self.share += (f64::from(u8::from(is_ghost)) - self.share) * weight;
        self.is_on =
            self.is_sweeping() && self.share > if self.is_on { ENDS_BELOW } else { BEGINS_ABOVE };
    }
}
