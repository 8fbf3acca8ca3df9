//! Keeping hundreds of advisors within a bound on memory, by having some start afresh.
//!
//! One that is not under pressure loses least by that, so those have little room between them.

use std::time::Instant;

use itertools::Itertools;

/// For those under pressure, and for the others. The largest of each kind comes on top.
const PRESSED_BYTES: usize = 48 << 20;
const CALM_BYTES: usize = 12 << 20;

pub struct MemoryUse {
    pub bytes: usize,
    pub is_under_pressure: bool,
    pub last_miss: Instant,
}

/// The indexes of those that must give up their memory: the ones longest without a miss.
pub fn over_the_bound(uses: &[MemoryUse]) -> Vec<usize> {
    let mut over = Vec::new();
    for (is_pressed, mut room) in [(true, PRESSED_BYTES), (false, CALM_BYTES)] {
        let kind = uses.iter().positions(|it| it.is_under_pressure == is_pressed);
        let largest = kind.clone().max_by_key(|&it| uses[it].bytes);
        let others = kind.filter(|&it| Some(it) != largest);
        for index in others.sorted_by_key(|&it| std::cmp::Reverse(uses[it].last_miss)) {
            match room.checked_sub(uses[index].bytes) {
                Some(left) => room = left,
                None => over.push(index),
            }
        }
    }
    over
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_calm_give_way_long_before_those_under_pressure_and_a_lone_one_never_does() {
        let start = Instant::now();
        let over = |uses: &[(usize, bool)]| {
            let use_of =
                |(&(mebibytes, is_under_pressure), second): (&(usize, bool), u64)| MemoryUse {
                    bytes: mebibytes << 20,
                    is_under_pressure,
                    last_miss: start + Duration::from_secs(second),
                };
            over_the_bound(&Vec::from_iter(uses.iter().zip(0..).map(use_of)))
        };
        assert!(over(&[(99, false), (99, true)]).is_empty());
        assert_eq!(
            over(&[(20, false), (7, false), (7, false), (20, true), (20, true), (20, true)]),
            [1]
        );
        assert_eq!(over(&[(20, true); 4]), [0]);
    }
}
