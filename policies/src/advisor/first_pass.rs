//! The first pass of a loop in no fixed order, which AMP cannot tell for a loop until halfway
//! through the second. By then reclaim has left the file in pieces, and most of a pass is lost.
//!
//! A context that has leapt about a large file in bulk reads, without returning, is presumed to be
//! such a loop. If it never does return, it has lost only pages that it was done with.

use crate::{PageRange, Pattern};

/// A miss this far before the last one in the same file is a leap.
const LEAP_PAGES: u64 = 2048;
/// The evidence covers about this many leaps.
const LEAPS: u32 = 16;
/// With fewer pages read in between leaps, the kernel is not reading ahead.
const BULK_PAGES: f64 = 64.0;

#[derive(Debug, Default)]
pub struct FirstPass {
    leaps: u32,
    since_leap: u64,
    pages_per_leap: f64,
    /// Its page references, and the count at which a second pass would be over.
    references: u64,
    verdict_due: u64,
}

impl FirstPass {
    pub fn note_miss(&mut self, last: PageRange, range: PageRange) {
        if range.file == last.file && range.first + LEAP_PAGES < last.first {
            self.leaps = (self.leaps + 1).min(LEAPS);
            let pages = std::mem::take(&mut self.since_leap) as f64;
            self.pages_per_leap += (pages - self.pages_per_leap) / f64::from(self.leaps);
        }
        self.since_leap += u64::from(range.pages);
    }

    /// Takes in `weight` more references, and the verdict after them, in a cache of `capacity`.
    pub fn note_verdict(&mut self, weight: u32, pattern: Pattern, footprint: u64, capacity: u64) {
        self.references += u64::from(weight);
        match pattern {
            Pattern::Sequential if self.leaps_in_bulk(capacity) && footprint > capacity / 2 => {
                self.verdict_due = self.references + footprint;
            }
            Pattern::Unknown | Pattern::Other => {}
            _ => self.verdict_due = 0,
        }
    }

    /// Whether it leaps many times in a cacheful, and has much read in each time.
    pub fn leaps_in_bulk(&self, capacity: u64) -> bool {
        let run = self.pages_per_leap.max(self.since_leap as f64 / f64::from(LEAPS));
        self.leaps == LEAPS && (BULK_PAGES..capacity as f64 / f64::from(LEAPS)).contains(&run)
    }

    pub fn is_presumed_loop(&self) -> bool {
        self.references < self.verdict_due
    }
}
