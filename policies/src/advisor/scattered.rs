//! A special case: a loop that leaps about a large file.
//!
//! Dropping its newest pages would leave the file cached in scattered pieces. The kernel takes a
//! miss that follows cached pages for a stream and reads ahead, which brings back what was dropped,
//! in pieces that set off more of the same. All of such a loop's pages are worth about the same, so
//! it gives up whatever lies furthest into the file, and what stays is one stretch.

use crate::{PageRange, Reference};

/// The evidence covers about this many leaps, which must all come within one cacheful.
const LEAPS: f32 = 16.0;

/// Threads that share a scan, and a B-tree's look at its inner pages, stay closer than a leap.
pub fn is_leap(from: u64, to: u64, capacity: u64) -> bool {
    to.abs_diff(from) > capacity / (2 * LEAPS as u64)
}

/// How a context moves through a file.
#[derive(Debug, Default)]
pub struct Leaps {
    /// The recent share of leaps that went backwards. In no fixed order, half do.
    backwards: f32,
    /// Pages referenced since the latest leap, and between recent ones.
    since: f32,
    between: f32,
    /// Where the latest leap began. It counts only once the next has not gone back there.
    origin: Option<u64>,
    /// The pages that recent references have passed over, less those that they used.
    skipped: f32,
}

impl Leaps {
    pub fn note(&mut self, previous: PageRange, reference: &Reference, capacity: u64) {
        let next = reference.range;
        self.since += reference.weight as f32;
        let is_far = |from: u64| is_leap(from, next.first, capacity);
        if next.file == previous.file && is_far(previous.end()) {
            if let Some(origin) = self.origin.filter(|&origin| is_far(origin)) {
                self.backwards += (f32::from(previous.first < origin) - self.backwards) / LEAPS;
                self.between += (std::mem::take(&mut self.since) - self.between) / LEAPS;
            }
            self.origin = self.origin.is_none_or(is_far).then_some(previous.end());
        }
    }

    /// Takes in a step, when none is hidden by sampling. A reader that skips what it reads at other
    /// times, as down a column of tiles, leaves a file in pieces too.
    pub fn note_step(
        &mut self,
        previous: PageRange,
        next: PageRange,
        skips_used: bool,
        capacity: u64,
    ) {
        if next.file == previous.file && !is_leap(previous.end(), next.first, capacity) {
            let gap = next.first.wrapping_sub(previous.end()) as i64 * i64::from(skips_used);
            self.skipped += ((gap - i64::from(next.pages)) as f32 - self.skipped) / (4.0 * LEAPS);
        }
    }

    pub fn presume_scattered(&mut self) {
        self.backwards = 0.5;
    }

    pub fn are_scattered(&self, capacity: u64) -> bool {
        self.skipped > 0.0
            || (self.backwards > 0.25 && (self.between * LEAPS).max(self.since) < capacity as f32)
    }
}
