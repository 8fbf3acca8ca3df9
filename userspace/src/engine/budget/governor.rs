//! Choosing the sampling rate that keeps tracing within its share of a processor.

use std::f64::consts::SQRT_2;
use std::time::Duration;

use ampd_ebpf::MAX_SEARCH;
use ampd_policies::{Reference, Sampling};

/// One page in this many, as a power of two: at the start, and at the coarsest.
const INITIAL_SHIFT: u8 = 4;
const COARSEST_SHIFT: u8 = 10;
/// What it costs to send a reference with its stack, and to show the detectors one page of it.
const REFERENCE_COST: Duration = Duration::from_nanos(1600);
const PAGE_COST: Duration = Duration::from_nanos(400);
/// What it costs on top of that to name its file, or to copy and unwind its stack.
const FILE_COST: Duration = Duration::from_micros(3);
const COPY_COST: Duration = Duration::from_micros(10);
/// A page from disk takes a microsecond or more, so it can pay this towards a finer sample.
const DISK_PAGE_CREDIT: Duration = Duration::from_nanos(20);
/// A burst is acted on as soon as it has spent this long's budget.
const BURST: Duration = Duration::from_millis(50);
/// The sample gets finer only after this long well under budget, so that it does not flutter.
const CALM: Duration = Duration::from_secs(2);

/// The work done in one interval that a coarser sample would lessen.
#[derive(Clone, Copy, Default)]
pub struct Load {
    references: u64,
    /// Those of them whose stacks had to be copied, and those that were the first to a file.
    copies: u64,
    files: u64,
    sampled_pages: u64,
    pub disk_pages: u64,
    pub events_lost: u64,
}

impl Load {
    /// Takes in a reference from a call site that the current sample applies to.
    pub fn count(&mut self, reference: &Reference, was_copied: bool, is_new_file: bool) {
        let sampled = reference.sampling.pages(reference.range).count() as u64;
        self.sampled_pages += sampled;
        // A long reference is sent at any rate, and so is a young site's frequent count.
        let follows_rate = sampled > 0 || u64::from(reference.weight) >= reference.sampling.scale();
        if follows_rate && reference.range.pages <= MAX_SEARCH {
            self.references += 1;
            self.copies += u64::from(was_copied);
            self.files += u64::from(is_new_file);
        }
    }

    fn cost(self) -> Duration {
        let times = |each: Duration, count: u64| each.mul_f64(count as f64);
        times(REFERENCE_COST, self.references)
            + times(PAGE_COST, self.sampled_pages)
            + times(COPY_COST, self.copies)
            + times(FILE_COST, self.files)
    }

    #[cfg(test)]
    pub fn of_references(references: u64) -> Self {
        Self { references, ..Self::default() }
    }

    /// The part of its cost that its disk reads do not pay for.
    pub fn net_cost(self) -> Duration {
        self.cost().saturating_sub(self.credit())
    }

    fn credit(self) -> Duration {
        DISK_PAGE_CREDIT.mul_f64(self.disk_pages as f64)
    }

    /// Its cost over what `budget` allows in `interval`.
    fn overrun(self, budget: f64, interval: Duration) -> f64 {
        self.cost().as_secs_f64()
            / (interval.as_secs_f64().max(1e-3) * budget + self.credit().as_secs_f64())
    }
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

    pub fn allow(&mut self, budget: f64) {
        self.budget = Some(budget);
    }

    /// Whether lost events, not the budget, set the present sample.
    pub fn is_overloaded(&self) -> bool {
        self.overloaded
    }

    /// Whether this load calls for an update now, however short its interval has been.
    pub fn is_burst(&self, load: Load) -> bool {
        self.budget.is_some_and(|budget| load.overrun(budget, BURST) > SQRT_2)
    }

    pub fn update(&mut self, load: Load, interval: Duration) {
        let Some(budget) = self.budget else { return };
        let overrun = load.overrun(budget, interval);
        self.overloaded |= load.events_lost > 0;
        // To the nearest power of two, so that the cost lies either side of the budget.
        let steps = overrun.log2().round().clamp(0.0, 3.0) as u8;
        let steps = steps.max(u8::from(load.events_lost > 0));
        self.sampling = (self.sampling.shift() + steps).min(COARSEST_SHIFT).into();
        self.calm = if steps == 0 && overrun < 0.5 { self.calm + interval } else { Duration::ZERO };
        if self.calm >= CALM {
            self.calm = Duration::ZERO;
            self.overloaded = false;
            // An idle target says nothing of how fine a sample its next burst could afford.
            if !load.cost().is_zero() || self.sampling.shift() > INITIAL_SHIFT {
                self.sampling = self.sampling.finer();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::{Access, ContextId, FileId, PageRange, ProcessId};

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
        assert_eq!(settle(&mut governor, 2_000_000), 8);
        assert_eq!(settle(&mut governor, 0), INITIAL_SHIFT);
        assert_eq!(settle(&mut governor, 1000), 0);
    }

    #[test]
    fn new_files_cost_more_and_disk_reads_pay_for_more() {
        let after = |load: Load| {
            let mut governor = Governor::new(Some(0.01));
            governor.update(load, TICK);
            governor.sampling().shift() - INITIAL_SHIFT
        };
        let load = Load { references: 1200, ..Load::default() };
        assert_eq!(after(load), 1);
        assert_eq!(after(Load { files: 1200, ..load }), 2);
        assert_eq!(after(Load { disk_pages: 50_000, ..load }), 0);
    }

    #[test]
    fn a_burst_is_a_load_that_would_coarsen_the_sample_in_half_a_tick() {
        let load = |references| Load { references, ..Load::default() };
        let governor = Governor::new(Some(0.01));
        assert!(!governor.is_burst(load(430)) && governor.is_burst(load(450)));
        assert!(!Governor::new(None).is_burst(load(1 << 30)));
    }

    #[test]
    fn only_what_a_coarser_sample_would_spare_is_counted() {
        let sampling = Sampling::from(8);
        let range = |first, pages| PageRange { file: FileId(7), first, pages };
        let sampled = sampling.pages(range(0, 1000)).next().unwrap().0;
        let counts = |range, weight| {
            let (process, context, access) = (ProcessId(1), ContextId(1), Access::Read);
            let mut load = Load::default();
            load.count(
                &Reference { process, context, range, access, sampling, weight },
                false,
                false,
            );
            (load.references, load.sampled_pages)
        };
        assert_eq!(counts(range(sampled, 1), 0), (1, 1));
        assert_eq!(counts(range(sampled + 1, 1), 300), (1, 0));
        assert_eq!(counts(range(sampled + 1, 1), 20), (0, 0));
        assert_eq!(counts(range(sampled, 64), 64), (0, 1));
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
