//! Telling a mapping that is swept to and fro from one that is looped over.
//!
//! Both show only their faults. But a loop's re-reads move on from older pages to newer ones, towards
//! those still cached, and a sweep that has turned round moves away from them.

/// Going back for this fraction of the cache is a turn.
const TURN_SHARE: u64 = 16;
/// The time of recent re-reads follows about this many samples, to outlast a window of readahead.
const SAMPLES: u64 = 16;

#[derive(Debug, Default)]
pub struct Turns {
    /// About when the pages of the latest re-reads had last been used.
    recent: u64,
    /// The pages in a row that were older than that.
    backwards: u64,
    /// The way forth again looks like a loop, so a turn counts until then.
    until: u64,
}

impl Turns {
    /// Takes in the re-read of a sample that stands for `pages`, last used at `time`. Returns whether
    /// it is part of a sweep to and fro.
    pub fn follow(&mut self, time: u64, pages: u64, now: u64, capacity: u64) -> bool {
        (self.recent, self.backwards) = match self.recent.checked_sub(time) {
            Some(gap @ 1..) => (self.recent - gap / SAMPLES, self.backwards + pages),
            _ => (time.midpoint(self.recent), 0),
        };
        if self.backwards > capacity / TURN_SHARE {
            self.until = now.saturating_add(capacity.saturating_mul(2));
        }
        self.backwards > 0 || self.holds(now)
    }

    /// Whether there has lately been a turn.
    pub fn holds(&self, now: u64) -> bool {
        now < self.until
    }
}
