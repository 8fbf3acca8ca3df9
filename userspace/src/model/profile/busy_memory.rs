//! Telling the memory that the target works in from what a moment shows, as while it exits.

use crate::events::Memory;

/// A state of memory counts once this fraction of all references, or this many, were made in it.
const NOTABLE_SHARE: u64 = 16;
const AMPLE_REFERENCES: u64 = 4096;
/// Readings show one state while what is not cache stays within this fraction of the limit.
const ALIKE_SHARE: u64 = 64;

#[derive(Clone, Debug, Default)]
pub struct BusyMemory {
    settled: Option<Memory>,
    latest: Option<Memory>,
    /// The count of references at the latest reading, and at the first of its state.
    at_latest: u64,
    at_change: u64,
}

impl BusyMemory {
    /// Takes in a reading, and returns the last one that the target did real work under.
    pub fn follow(&mut self, reading: Memory, references: u64) -> Option<Memory> {
        let enough = (references / NOTABLE_SHARE).min(AMPLE_REFERENCES);
        if references > self.at_latest && references - self.at_change >= enough {
            self.settled = self.latest;
        }
        if !self.latest.is_some_and(|latest| are_alike(latest, reading)) {
            self.at_change = references;
        }
        (self.latest, self.at_latest) = (Some(reading), references);
        Some(*self.settled.get_or_insert(reading))
    }
}

fn are_alike(one: Memory, other: Memory) -> bool {
    one.limit == other.limit
        && one.non_cache().abs_diff(other.non_cache()) <= one.limit / ALIKE_SHARE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reading_counts_only_once_real_work_has_followed_it() {
        let holding =
            |other: u64| Memory { limit: 108, used: 108, cached: 108 - other, ..Memory::default() };
        let mut busy = BusyMemory::default();
        let mut after =
            |other, references| busy.follow(holding(other), references).map(Memory::non_cache);
        assert_eq!(after(1, 0), Some(1));
        assert_eq!(after(64, 100), Some(1));
        assert_eq!(after(46, 49_000), Some(64));
        // The faults of an exit follow a reading that caught it half done.
        assert_eq!(after(0, 49_100), Some(64));
        assert_eq!(after(0, 49_100), Some(64));
        assert_eq!(after(0, 60_000), Some(0));
    }
}
