//! The hard bound of `--cpu-budget`, on the processor time that ampd has really used.
//!
//! A coarser sample does little for the cost of misses and of advice. So when the allowance is spent,
//! ampd rests: the probes send only counts, until it has built up again.

use std::time::{Duration, Instant};

/// Unused allowance builds up to this many seconds, so that a short run is whole.
const MOST_SAVED: f64 = 1.0;

pub struct Allowance {
    /// The share of one processor.
    share: f64,
    /// In seconds, as of the last update, with the time of that and the processor time used by then.
    balance: f64,
    updated: (Instant, Duration),
    pub is_resting: bool,
    pub rested: Duration,
}

impl Allowance {
    pub fn new(share: f64, now: Instant, used: Duration) -> Self {
        Self {
            share,
            balance: MOST_SAVED,
            updated: (now, used),
            is_resting: false,
            rested: Duration::ZERO,
        }
    }

    /// Takes in the processor time used so far, and returns whether a rest has begun or ended.
    pub fn update(&mut self, now: Instant, used: Duration) -> bool {
        let (then, before) = std::mem::replace(&mut self.updated, (now, used));
        let earned = self.share * (now - then).as_secs_f64();
        self.balance =
            (self.balance + earned - used.saturating_sub(before).as_secs_f64()).min(MOST_SAVED);
        self.rested += if self.is_resting { now - then } else { Duration::ZERO };
        let must_rest = self.balance < if self.is_resting { MOST_SAVED } else { 0.0 };
        std::mem::replace(&mut self.is_resting, must_rest) != must_rest
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_and_rest_together_stay_within_the_share() {
        let (start, tick, mut used) = (Instant::now(), Duration::from_millis(100), Duration::ZERO);
        let mut allowance = Allowance::new(0.02, start, used);
        for ticks in 1..=10_000 {
            used += tick / if allowance.is_resting { 500 } else { 4 };
            allowance.update(start + tick * ticks, used);
        }
        assert!((19.0..21.1).contains(&used.as_secs_f64()), "{used:?}");
    }
}
