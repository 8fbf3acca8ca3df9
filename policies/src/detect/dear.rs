//! DEAR's detector, as published (Choi, Noh, Min and Cho, USENIX 1999).
//!
//! At the end of each period, ask what would have predicted how soon each block was needed: the
//! time since its last reference, or its number of references. Sort the blocks by each, cut the
//! list into sublists, and see whether the mean forward distance rises or falls along them.

use smart_default::SmartDefault;

use crate::{Map, Pattern};

/// A block, as seen from the start of a period.
#[derive(Clone, Copy, Debug)]
pub(super) struct Attributes {
    /// The time since its last reference.
    pub backward: u32,
    /// Its references so far.
    pub frequency: u32,
    /// The time to its first reference in the period.
    pub forward: u32,
}

/// Sorts `blocks` by `key` and cuts them into `count` sublists, as equal as can be.
pub(super) fn sublists(
    blocks: &mut [Attributes],
    count: usize,
    key: fn(&Attributes) -> u32,
) -> impl Iterator<Item = &[Attributes]> {
    blocks.sort_by_key(key);
    let blocks = &*blocks;
    let boundary = move |index: usize| index * blocks.len() / count;
    (0..count).map(move |index| &blocks[boundary(index)..boundary(index + 1)])
}

pub(super) fn mean_forward(blocks: &[Attributes]) -> f64 {
    blocks.iter().map(|block| f64::from(block.forward)).sum::<f64>() / blocks.len() as f64
}

/// Classifies one process by its last period alone. It remembers every block, so it is for the
/// simulator; [`super::LiveDearDetector`] is the bounded one.
#[derive(Clone, Debug, SmartDefault)]
pub struct DearDetector {
    /// It decides each time that there have been this many references.
    #[default = 500]
    period: u64,
    #[default = 5]
    sublists: usize,
    clock: u64,
    history: Map<u64, History>,
    /// The blocks of this period that were known at its start.
    returned: Vec<Attributes>,
    repeated: bool,
    pattern: Pattern,
}

#[derive(Clone, Copy, Debug, Default)]
struct History {
    last: u64,
    frequency: u32,
}

impl DearDetector {
    /// Takes in a reference to `block`.
    pub fn observe(&mut self, block: u64) {
        let start = self.clock - self.clock % self.period;
        self.clock += 1;
        let history = self.history.entry(block).or_default();
        if history.frequency > 0 {
            self.repeated = true;
            if history.last <= start {
                self.returned.push(Attributes {
                    backward: u32::try_from(start - history.last).unwrap_or(u32::MAX),
                    frequency: history.frequency,
                    forward: (self.clock - start) as u32,
                });
            }
        }
        *history = History { last: self.clock, frequency: history.frequency.saturating_add(1) };
        if self.clock.is_multiple_of(self.period) {
            self.pattern = if self.repeated {
                classify(&mut self.returned, self.sublists)
            } else {
                Pattern::Sequential
            };
            self.returned.clear();
            self.repeated = false;
        }
    }

    /// The verdict on the last whole period.
    pub fn pattern(&self) -> Pattern {
        self.pattern
    }
}

fn averages(blocks: &mut [Attributes], count: usize, key: fn(&Attributes) -> u32) -> Vec<f64> {
    sublists(blocks, count, key).map(mean_forward).collect()
}

fn classify(blocks: &mut [Attributes], count: usize) -> Pattern {
    if blocks.len() < count {
        return Pattern::Other;
    }
    let by_backward = averages(blocks, count, |block| block.backward);
    let by_frequency = averages(blocks, count, |block| block.frequency);
    if by_backward.is_sorted_by(|left, right| left > right) {
        Pattern::Loop
    } else if by_backward.is_sorted_by(|left, right| left < right) {
        Pattern::Clustered
    } else if by_frequency.is_sorted_by(|left, right| left > right) {
        Pattern::Probabilistic
    } else {
        Pattern::Other
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Block, backward distance and frequency.
    const EXAMPLE: [(u64, u32, u32); 6] =
        [(4, 15, 6), (2, 12, 4), (6, 25, 5), (12, 4, 2), (8, 20, 1), (11, 9, 1)];

    #[test]
    fn the_worked_example_has_the_published_averages_and_is_probabilistic() {
        let mut detector =
            DearDetector { period: 10, sublists: 3, clock: 40, ..Default::default() };
        for (block, backward, frequency) in EXAMPLE {
            detector.history.insert(block, History { last: 40 - u64::from(backward), frequency });
        }
        for block in [4, 2, 6, 12, 4, 8, 11, 6, 4] {
            detector.observe(block);
        }
        let seen: Vec<_> = detector.returned.iter().map(|block| block.forward).collect();
        assert_eq!(seen, [1, 2, 3, 4, 6, 7]);
        let mut blocks = detector.returned.clone();
        assert_eq!(averages(&mut blocks, 3, |block| block.backward), [5.5, 1.5, 4.5]);
        assert_eq!(averages(&mut blocks, 3, |block| block.frequency), [6.5, 3.0, 2.0]);
        assert_eq!(detector.pattern(), Pattern::Unknown);
        detector.observe(6);
        assert_eq!(detector.pattern(), Pattern::Probabilistic);
    }

    #[test]
    fn a_loop_is_sequential_until_it_returns() {
        let mut detector = DearDetector::default();
        (0..2000).for_each(|block| detector.observe(block));
        assert_eq!(detector.pattern(), Pattern::Sequential);
        (0..500).for_each(|block| detector.observe(block));
        assert_eq!(detector.pattern(), Pattern::Loop);
    }
}
