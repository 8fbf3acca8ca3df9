//! Choosing the sampling rate that keeps tracing within its share of a processor.

use std::time::Duration;

use ampd_policies::Sampling;

/// One page in this many, as a power of two: at the start, and at the coarsest.
const INITIAL_SHIFT: u8 = 4;
const COARSEST_SHIFT: u8 = 10;
/// What one sampled reference costs, in the probe and the daemon together.
const REFERENCE_COST: Duration = Duration::from_nanos(600);
const COPY_COST: Duration = Duration::from_micros(10);
/// The sample gets finer only after this long well under budget, so that it does not flutter.
const CALM: Duration = Duration::from_secs(2);

/// The work done in one interval that a coarser sample would lessen.
#[derive(Clone, Copy, Default)]
pub struct Load {
    /// References from call sites that the current sample applies to.
    pub references: u64,
    /// Those of them whose stacks had to be copied.
    pub copies: u64,
    pub events_lost: u64,
}

pub struct Governor {
    /// The share of one processor. None means no sampling.
    budget: Option<f64>,
    sampling: Sampling,
    calm: Duration,
    overloaded: bool,
}

impl Governor {
    pub fn new(budget: Option<f64>) -> Self {
        let sampling = budget.map_or(Sampling::EXACT, |_| INITIAL_SHIFT.into());
        Self { budget, sampling, calm: Duration::ZERO, overloaded: false }
    }

    pub fn sampling(&self) -> Sampling {
        self.sampling
    }

    /// Whether lost events, not the budget, set the present sample.
    pub fn is_overloaded(&self) -> bool {
        self.overloaded
    }

    pub fn update(&mut self, load: Load, interval: Duration) {
        let Some(budget) = self.budget else { return };
        let cost =
            REFERENCE_COST.mul_f64(load.references as f64) + COPY_COST.mul_f64(load.copies as f64);
        let overrun = cost.as_secs_f64() / interval.as_secs_f64().max(1e-3) / budget;
        self.overloaded |= load.events_lost > 0;
        let steps = if overrun > 1.0 { overrun.log2().ceil().min(3.0) as u8 } else { 0 };
        let steps = steps.max(u8::from(load.events_lost > 0));
        self.sampling = (self.sampling.shift() + steps).min(COARSEST_SHIFT).into();
        self.calm = if steps == 0 && overrun < 0.3 { self.calm + interval } else { Duration::ZERO };
        if self.calm >= CALM {
            self.calm = Duration::ZERO;
            self.overloaded = false;
            // An idle target says nothing of how fine a sample its next burst could afford.
            if load.references > 0 || self.sampling.shift() > INITIAL_SHIFT {
                self.sampling = self.sampling.finer();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(100);

    fn settle(governor: &mut Governor, references_per_second: u64) -> u8 {
        for _ in 0..300 {
            let references = references_per_second / 10 / governor.sampling().scale();
            governor.update(Load { references, ..Load::default() }, TICK);
        }
        governor.sampling().shift()
    }

    #[test]
    fn the_sample_follows_the_load_both_ways() {
        let mut governor = Governor::new(Some(0.01));
        assert_eq!(settle(&mut governor, 2_000_000), 7);
        assert_eq!(settle(&mut governor, 0), INITIAL_SHIFT);
        assert_eq!(settle(&mut governor, 1000), 0);
    }

    #[test]
    fn lost_events_coarsen_the_sample_unless_it_is_exact() {
        let loss = Load { events_lost: 1, ..Load::default() };
        let (mut sampled, mut exact) = (Governor::new(Some(0.01)), Governor::new(None));
        sampled.update(loss, TICK);
        exact.update(loss, TICK);
        assert_eq!((sampled.sampling().shift(), sampled.is_overloaded()), (5, true));
        assert_eq!(exact.sampling(), Sampling::EXACT);
    }
}
