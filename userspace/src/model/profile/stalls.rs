//! Time stalled: by cause, and by the length of each stall.

use std::collections::BTreeMap;

use crate::events::Cause;

/// Lengths are kept to this many bits, so a percentile is at most a sixteenth too low.
const PRECISION: u32 = 5;

/// In microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ByCause([u64; Cause::ALL.len()]);

impl ByCause {
    pub fn add(&mut self, cause: Cause, micros: u64) {
        self.0[cause as usize] = self.0[cause as usize].saturating_add(micros);
    }

    pub fn seconds(&self, cause: Cause) -> f64 {
        self.0[cause as usize] as f64 / 1e6
    }

    pub fn each(self) -> impl Iterator<Item = (Cause, f64)> {
        Cause::ALL.into_iter().map(move |cause| (cause, self.seconds(cause)))
    }
}

impl std::ops::AddAssign for ByCause {
    fn add_assign(&mut self, other: Self) {
        Cause::ALL.into_iter().for_each(|cause| self.add(cause, other.0[cause as usize]));
    }
}

/// The stalls of one context.
#[derive(Clone, Debug, Default)]
pub struct Stalls {
    pub by_cause: ByCause,
    /// How many there were of each rounded length.
    counts: BTreeMap<u32, u64>,
    longest: u64,
}

impl Stalls {
    pub fn add(&mut self, cause: Cause, micros: u64) {
        self.by_cause.add(cause, micros);
        self.longest = self.longest.max(micros);
        let length = micros.min(u32::MAX.into()) as u32;
        let excess = (u32::BITS - length.leading_zeros()).saturating_sub(PRECISION);
        *self.counts.entry(length >> excess << excess).or_default() += 1;
    }

    pub fn merge(&mut self, other: &Self) {
        self.by_cause += other.by_cause;
        self.longest = self.longest.max(other.longest);
        other
            .counts
            .iter()
            .for_each(|(&length, count)| *self.counts.entry(length).or_default() += count);
    }

    pub fn count(&self) -> u64 {
        self.counts.values().sum()
    }

    /// The median, the 99th percentile and the longest, in seconds.
    pub fn spread(&self) -> [f64; 3] {
        let [median, tail] = [0.5, 0.99].map(|share| {
            let (rank, mut seen) = ((share * self.count() as f64).ceil() as u64, 0);
            let found = self.counts.iter().find(|&(_, count)| {
                seen += count;
                seen >= rank
            });
            found.map_or(0, |(&length, _)| length.into())
        });
        [median, tail, self.longest].map(|micros| micros as f64 / 1e6)
    }
}

#[test]
fn percentiles_are_within_a_sixteenth_and_the_longest_is_exact() {
    let mut stalls = Stalls::default();
    (1..=10_000).for_each(|micros| stalls.add(Cause::Sync, micros));
    let [median, tail, longest] = stalls.spread();
    for (found, truth) in [(median, 0.005), (tail, 0.0099)] {
        assert!(found <= truth && found >= truth * 15.0 / 16.0, "{found}");
    }
    assert_eq!((longest, stalls.by_cause.seconds(Cause::Sync)), (0.01, 50.005));
}
