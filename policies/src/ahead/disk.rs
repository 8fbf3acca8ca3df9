//! How long the disk takes over a request.

use std::collections::VecDeque;
use std::ops::Range;

use crate::{FileId, PageRange};

/// Cloud volumes allow about this many pages a second for each request that they allow.
pub const SLOT_PAGES: u64 = 8;
/// The kernel cuts a request for pages short at the readahead size, which is seldom less than this.
pub const REQUEST_PAGES: u64 = 32;
/// The part of a request's time that is put down to its size: that of 1 GB a second.
const PAGE_SECONDS: f64 = 4e-6;
/// Below this, the processor time that fetching takes is about as much as the wait that it would save.
const SLOW_SECONDS: f64 = 300e-6;
const SAMPLES: usize = 9;

/// A request's share of the disk's capacity.
pub fn slots(pages: u64) -> u64 {
    pages.div_ceil(SLOT_PAGES)
}

/// Cuts pages into pieces that the kernel will not cut short.
pub fn requests(file: FileId, pages: Range<u64>) -> impl Iterator<Item = PageRange> {
    let piece = move |first| PageRange {
        file,
        first,
        pages: (pages.end - first).min(REQUEST_PAGES) as u32,
    };
    pages.step_by(REQUEST_PAGES as usize).map(piece)
}

/// The time that a request would take if it had no pages, from the latest few.
#[derive(Clone, Debug, Default)]
pub struct Latency(VecDeque<f64>);

impl Latency {
    /// Takes in a request that took this long.
    pub fn note(&mut self, pages: u64, seconds: f64) {
        self.0.truncate(SAMPLES - 1);
        self.0.push_front(seconds - pages as f64 * PAGE_SECONDS);
    }

    /// The median, once there have been enough.
    pub fn seconds(&self) -> Option<f64> {
        let mut samples: [f64; SAMPLES] =
            (self.0.len() == SAMPLES).then(|| std::array::from_fn(|at| self.0[at]))?;
        Some(samples.select_nth_unstable_by(SAMPLES / 2, f64::total_cmp).1.max(0.0))
    }

    /// The same, if reading ahead would be worth its cost.
    pub fn if_slow(&self) -> Option<f64> {
        let slow = self.0.iter().filter(|&&it| it >= SLOW_SECONDS).count();
        (slow > SAMPLES / 2).then(|| self.seconds())?
    }

    /// How long a lone request for so many pages should take.
    pub fn of_request(&self, pages: u64) -> Option<f64> {
        Some(self.seconds()? + pages as f64 * PAGE_SECONDS)
    }
}
