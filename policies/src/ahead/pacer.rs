//! How much to ask of the disk at once: as much as it takes without a queue.
//!
//! Our requests wait in the same queue as the target's and its neighbours'. So, as in TCP Vegas, the
//! depth grows while they take little longer than a lone one, and shrinks when they do not.

use super::disk::{Latency, REQUEST_PAGES, slots};

const FIRST_DEPTH: f64 = 8.0;
const MAX_DEPTH: f64 = 256.0;
/// A request has queued if it took this many times as long as a lone one.
const QUEUED: f64 = 1.3;
/// In each round trip the depth grows by this many slots, or shrinks by the second figure.
const GROWTH: f64 = 2.0;
const SHRINKAGE: f64 = 3.0;
/// Lone requests are timed again after this many others, since the disk may have changed.
const REMEASURE_AFTER: u32 = 8192;

/// What fetching has shown of a disk.
#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct Pace {
    /// The seconds that each slot takes at the present depth.
    pub slot_seconds: f64,
    /// If not, it only seemed so: the target's waits also have its own queue in them.
    pub is_slow: bool,
}

/// Admits requests to one disk.
#[derive(Debug, smart_default::SmartDefault)]
pub struct Pacer {
    /// In slots.
    #[default(FIRST_DEPTH)]
    depth: f64,
    under_way: u64,
    lone: Latency,
    since_measured: u32,
    /// The mean time of recent requests.
    recent: Option<f64>,
}

impl Pacer {
    /// Whether another request may start.
    pub fn has_room(&self) -> bool {
        self.under_way == 0
            || ((self.under_way as f64) < self.depth && self.lone.seconds().is_some())
    }

    /// Takes in the start of a request.
    pub fn start(&mut self, slots: u64) {
        self.under_way += slots;
    }

    /// Takes in its end, with the pages that it read and the time that they took.
    pub fn finish(&mut self, its_slots: u64, pages: u64, seconds: f64) {
        let was_full = self.under_way as f64 >= self.depth / 2.0;
        self.under_way -= its_slots;
        if pages == 0 {
            return;
        }
        self.recent = Some(self.recent.map_or(seconds, |mean| mean + (seconds - mean) / 16.0));
        let Some(expected) = self.lone.of_request(pages) else {
            if self.under_way == 0 {
                self.lone.note(pages, seconds);
            }
            return;
        };
        let change =
            if seconds > QUEUED * expected { -SHRINKAGE } else { GROWTH * f64::from(was_full) };
        self.depth += change * its_slots as f64 / self.depth;
        self.depth = self.depth.clamp(slots(REQUEST_PAGES) as f64, MAX_DEPTH);
        self.since_measured += 1;
        if self.since_measured == REMEASURE_AFTER {
            (self.lone, self.since_measured) = Default::default();
        }
    }

    /// None until lone requests have been timed.
    pub fn pace(&self) -> Option<Pace> {
        let is_slow = self.lone.seconds().map(|_| self.lone.if_slow().is_some())?;
        Some(Pace { slot_seconds: self.recent? / self.depth, is_slow })
    }

    /// The seconds for each slot before anything has been fetched, on a disk with this latency.
    pub fn guess(latency: f64) -> f64 {
        latency / FIRST_DEPTH
    }
}
