//! DEAR's detector for a live process: bounded, sampled and steady.
//!
//! It draws the two curves of [`super::DearDetector`], with these changes.
//!
//! - Pages are sampled to keep the table small, and a period lasts half the footprint. A fixed
//!   period tells nothing about a footprint that dwarfs it.
//! - A page that did not return counts as returning at the period's end, unless it is older than
//!   the last period and than every page that did return. That leaves out earlier phases.
//! - The curves are averaged over recent periods, and a slope must stand out from noise. Five
//!   random averages are in order once in sixty tries.
//! - Skewed random access slopes both curves, so the steeper one decides.

use super::dear::{Attributes, mean_forward, sublists};
use crate::sampling::Sampler;
use crate::{Map, Pattern, Reference};

/// The most pages in the table.
const CAPACITY: usize = 448;
const SUBLISTS: usize = 5;
/// The shortest period, in samples.
const MIN_PERIOD: u64 = 32;
/// A period with this many references per distinct page is too long, or its sample too coarse.
const STARVED: u64 = 16;
/// The share of evidence that outlives a period, once there is plenty.
const DECAY: f64 = 0.7;
/// Evidence from this many pages is plenty.
const MIN_WINDOW: f64 = 400.0;
/// Frequencies are halved after this many periods.
const HALF_LIFE: u32 = 16;
/// The least slope that counts, in standard deviations of the forward distance.
const MIN_SLOPE: f64 = 0.4;
/// A period whose slope is this far from the average starts the average afresh.
const CHANGE_OF_PHASE: f64 = 1.5;
/// A difference counts when it is this many standard errors.
const SIGNIFICANT: f64 = 3.5;

/// Classifies one process, in at most 26 KiB.
#[derive(Clone, Debug, Default)]
pub struct LiveDearDetector {
    sampler: Sampler,
    /// Sampled pages, by hash.
    pages: Map<u64, Page>,
    /// Counts samples. It wraps, and only differences matter.
    clock: u32,
    periods: u32,
    period: Period,
    by_backward: Curve,
    by_frequency: Curve,
    pattern: Pattern,
}

#[derive(Clone, Copy, Debug, Default)]
struct Page {
    /// The last reference before this period, if `frequency` is not zero.
    last_before: u32,
    /// References before this period.
    frequency: u16,
    /// References in this period, of which the first and last follow.
    references: u16,
    first: u32,
    last: u32,
}

#[derive(Clone, Debug, Default)]
struct Period {
    start: u32,
    /// The number of samples in the period before.
    previous_length: u32,
    /// Sampled pages in use at the start.
    known: u64,
    /// Page references so far, sampled or not.
    weight: u64,
    distinct: u64,
}

/// Decayed sums of standardised forward distances, for each sublist.
#[derive(Clone, Debug, Default)]
struct Curve {
    sums: [f64; SUBLISTS],
    counts: [f64; SUBLISTS],
}

impl LiveDearDetector {
    /// Takes in a reference by any context of the process.
    pub fn observe(&mut self, reference: &Reference) {
        self.period.halve(self.sampler.follow(reference.sampling, &mut self.pages));
        for (_, hash) in self.sampler.sampling().pages(reference.range) {
            // A long reference can coarsen the sample on its way.
            if self.sampler.keeps(hash) {
                self.touch(hash);
            }
        }
        self.period.weight += u64::from(reference.weight);
        let elapsed = self.period.weight >> self.sampler.sampling().shift();
        let starved = elapsed >= 2 * MIN_PERIOD && elapsed > STARVED * self.period.distinct;
        if starved || elapsed >= MIN_PERIOD.max(self.period.known / 2) {
            let footprint = self.judge();
            self.start_period(elapsed, footprint);
        }
    }

    /// The verdict on recent periods.
    pub fn pattern(&self) -> Pattern {
        self.pattern
    }

    fn touch(&mut self, hash: u64) {
        self.clock = self.clock.wrapping_add(1);
        let page = self.pages.entry(hash).or_default();
        if page.references == 0 {
            page.first = self.clock;
            self.period.distinct += 1;
        }
        page.references = page.references.saturating_add(1);
        page.last = self.clock;
        if self.sampler.halve_if_full(CAPACITY, &mut self.pages) {
            self.period.halve(1);
        }
        if self.pages.len() == CAPACITY {
            // Only pages picked for their hashes all survive a coarser sample.
            self.pages.clear();
        }
    }

    /// Updates the verdict, and returns how many of the table's pages are in use.
    fn judge(&mut self) -> usize {
        let (mut used, mut returned, mut repeated) = (0, 0, 0);
        for page in self.pages.values().filter(|page| page.references > 0) {
            used += 1;
            returned += u64::from(page.frequency > 0);
            repeated += u64::from(page.frequency == 0 && page.references > 1);
        }
        if used >= MIN_PERIOD / 2 && (returned + repeated) * 32 <= used {
            self.pattern = Pattern::Sequential;
            (self.by_backward, self.by_frequency) = Default::default();
            return self.pages.len();
        }
        let mut pages = self.attributes();
        self.extend_curves(&mut pages);
        // Bursts much shorter than a period leave no mark on the curves.
        let bursts = repeated >= 4 && repeated * 2 > used && returned * 8 < used;
        if bursts && self.periods > 0 {
            self.pattern = Pattern::Clustered;
        } else if let Some(pattern) = self.read_curves() {
            self.pattern = pattern;
        }
        if returned == used { pages.len() } else { self.pages.len() }
    }

    fn extend_curves(&mut self, pages: &mut [Attributes]) {
        if pages.len() < SUBLISTS {
            return;
        }
        let mean = mean_forward(pages);
        let squares: f64 = pages.iter().map(|page| (f64::from(page.forward) - mean).powi(2)).sum();
        let deviation = (squares / pages.len() as f64).sqrt();
        if deviation == 0.0 {
            return;
        }
        // Frequency goes first, so that its many ties fall in hash order, which predicts nothing.
        let by_frequency = Curve::of(pages, |page| page.frequency, mean, deviation);
        let by_backward = Curve::of(pages, |page| page.backward, mean, deviation);
        let surprise = by_backward.fall_to_older_half() - self.by_backward.fall_to_older_half();
        let decay = if surprise.abs() > by_backward.noise().max(CHANGE_OF_PHASE) {
            0.0
        } else if self.by_backward.counts.iter().sum::<f64>() > MIN_WINDOW {
            DECAY
        } else {
            (1.0 - pages.len() as f64 / MIN_WINDOW).max(DECAY)
        };
        self.by_frequency.add(&by_frequency, decay);
        self.by_backward.add(&by_backward, decay);
    }

    fn attributes(&self) -> Vec<Attributes> {
        let start = self.period.start;
        let known = || self.pages.values().filter(|page| page.frequency > 0);
        let backward = |page: &Page| start.wrapping_sub(page.last_before);
        let oldest_returned = known().filter(|page| page.references > 0).map(backward).max();
        let horizon = oldest_returned.unwrap_or(0).max(self.period.previous_length);
        let attributes = |page: &Page| Attributes {
            backward: backward(page),
            frequency: page.frequency.into(),
            forward: if page.references > 0 { page.first } else { self.clock }.wrapping_sub(start),
        };
        known().map(attributes).filter(|page| page.backward <= horizon).collect()
    }

    /// The verdict, unless there is too little evidence to change it.
    fn read_curves(&self) -> Option<Pattern> {
        let noise = self.by_backward.noise();
        // The verdict in force needs only half the slope, so that it does not flicker.
        let enough =
            |pattern| noise.max(MIN_SLOPE) * if pattern == self.pattern { 0.5 } else { 1.0 };
        let looping = self.by_backward.fall_to_older_half();
        let clustering = self.by_backward.slope(1.0);
        let skew = self.by_frequency.slope(-1.0);
        let favour = if self.pattern == Pattern::Probabilistic { 0.7 } else { 0.8 };
        if looping > enough(Pattern::Loop) {
            Some(Pattern::Loop)
        } else if skew > enough(Pattern::Probabilistic) && skew > favour * clustering {
            Some(Pattern::Probabilistic)
        } else if clustering > enough(Pattern::Clustered) {
            Some(Pattern::Clustered)
        } else if noise < 2.0 * MIN_SLOPE {
            Some(Pattern::Other)
        } else {
            (self.pattern == Pattern::Sequential).then_some(Pattern::Unknown)
        }
    }

    fn start_period(&mut self, elapsed: u64, footprint: usize) {
        let starved = elapsed > STARVED * self.period.distinct;
        let (clock, length) = (self.clock, self.clock.wrapping_sub(self.period.start));
        self.periods = self.periods.wrapping_add(1);
        let halve = self.periods.is_multiple_of(HALF_LIFE);
        // A starved period means that the process has left most of the table behind.
        let horizon =
            if starved { length.saturating_add(self.period.previous_length) } else { u32::MAX / 2 };
        self.pages.retain(|_, page| {
            page.frequency = page.frequency.saturating_add(std::mem::take(&mut page.references));
            if halve {
                page.frequency = page.frequency.div_ceil(2);
            }
            page.last_before = page.last;
            clock.wrapping_sub(page.last) < horizon
        });
        if elapsed > 2 * self.period.distinct {
            let steps = (CAPACITY / 8 / self.pages.len().max(1)).checked_ilog2().unwrap_or(0);
            self.sampler.refine(steps as u8);
        }
        self.sampler.forget_input();
        let known = footprint.min(self.pages.len()) as u64;
        self.period = Period { start: clock, previous_length: length, known, ..Period::default() };
    }
}

impl Period {
    /// Keeps the counts of pages in step with the sample.
    fn halve(&mut self, times: u8) {
        self.known >>= times;
        self.distinct >>= times;
    }
}

impl Curve {
    fn of(
        pages: &mut [Attributes],
        key: fn(&Attributes) -> u32,
        mean: f64,
        deviation: f64,
    ) -> Self {
        let mut curve = Self::default();
        for (index, list) in sublists(pages, SUBLISTS, key).enumerate() {
            curve.counts[index] = list.len() as f64;
            curve.sums[index] = (mean_forward(list) - mean) / deviation * list.len() as f64;
        }
        curve
    }

    fn add(&mut self, newer: &Self, decay: f64) {
        for index in 0..SUBLISTS {
            self.sums[index] = self.sums[index] * decay + newer.sums[index];
            self.counts[index] = self.counts[index] * decay + newer.counts[index];
        }
    }

    /// The difference between two sublists that chance could explain.
    fn noise(&self) -> f64 {
        SIGNIFICANT * (2.0 / self.counts[0]).sqrt()
    }

    fn means(&self) -> [f64; SUBLISTS] {
        std::array::from_fn(|index| self.sums[index] / self.counts[index].max(f64::MIN_POSITIVE))
    }

    /// How far the curve moves in `direction` from end to end, or zero if it also moves back.
    fn slope(&self, direction: f64) -> f64 {
        let means = self.means().map(|mean| direction * mean);
        let steady = means.is_sorted_by(|left, right| left - right < self.noise());
        if steady { means[SUBLISTS - 1] - means[0] } else { 0.0 }
    }

    /// A loop's curve need not fall all the way: pages that it skipped wait another pass.
    fn fall_to_older_half(&self) -> f64 {
        let means = self.means();
        let older = &means[SUBLISTS / 2..];
        means[0] - older.iter().sum::<f64>() / older.len() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::PageRange;

    #[test]
    fn the_table_stays_bounded_over_a_hundred_gibibytes() {
        let mut detector = LiveDearDetector::default();
        for first in (0..100 << 18).step_by(256) {
            let range = PageRange { first, pages: 256, ..PageRange::default() };
            detector.observe(&Reference { range, weight: 256, ..Reference::default() });
            assert!(detector.pages.capacity() <= 2 * CAPACITY);
        }
        assert_eq!(detector.pattern(), Pattern::Sequential);
    }
}
