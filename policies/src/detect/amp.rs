//! AMP's detector (Zhou, von Behren and Brewer, USENIX 2005).
//!
//! Keep the pages that a context has touched, least recently used first. A repeat at position `p`
//! of `n` has recency `p / (n - 1)`. A loop always returns to the oldest page, so its mean is near
//! 0; a clustered stream returns to the newest, so its mean is near 1.
//!
//! Ours adds three things. Pages are sampled ever more coarsely to keep the list short. Evidence
//! decays over about one length of the list. Pages that the context has stopped returning to are
//! forgotten, so that old data does not prop up the recency of a new loop.

use crate::sampling::{Sample, Sampler};
use crate::{Access, PageRange, Pattern, Reference, Sampling};

const LOOP_BELOW: f64 = 0.4;
const CLUSTERED_ABOVE: f64 = 0.6;
/// The most pages in the list.
const CAPACITY: usize = 512;
/// The least number of samples over which evidence decays.
const MIN_WINDOW: usize = 128;
/// Under a sample this coarse, a short list's evidence decays sooner, down to this many samples.
const COARSE_SHIFT: u8 = 6;
const COARSE_WINDOW: usize = 56;
/// Fewer repeats than this are too little evidence.
const MIN_REPEATS: f64 = 6.0;
/// With this many repeats, the mean decides however widely they scatter.
const AMPLE_REPEATS: f64 = 64.0;
/// A context that has not returned is sequential after this many samples.
const MIN_SEQUENTIAL: f64 = 48.0;
/// A page is forgotten after this many times the longest recent wait for a repeat.
const FORGET_AFTER_WAITS: u64 = 3;
/// The sample is too coarse if this many samples' worth of references pass without one.
const BLIND_SAMPLES: u64 = 32;
/// This many refaults in their earlier order are no accident.
const ORDERED_REFAULTS: usize = 4;
/// A fault at most this many pages past the last one continues a sweep.
const SWEEP_PAGES: u64 = 1024;

/// Classifies one context, in at most 8 KiB.
#[derive(Clone, Debug, Default)]
pub struct AmpDetector {
    sampler: Sampler,
    list: RecencyList,
    /// Page references that samples have stood for: the context's own clock.
    progress: u64,
    /// Page references since the last sampled one.
    unsampled: u64,
    evidence: Evidence,
    /// The repeats since the list was last pruned, and the longest wait for one of them.
    new_repeats: usize,
    longest_wait: u64,
    /// The recent share of references that were faults out of sequence.
    scattered_faults: f64,
    previous: PageRange,
    /// The position of the latest refault, and how many in a row were no older than the one before.
    last_refault: usize,
    ordered_refaults: usize,
}

#[derive(Clone, Debug, Default)]
struct RecencyList {
    /// The hashes of sampled pages, least recently used first.
    pages: Vec<u64>,
    /// The `progress` at which each of `pages` was last used.
    visits: Vec<u64>,
}

/// Sums over recent samples, each decaying with age.
#[derive(Clone, Debug, Default)]
struct Evidence {
    first_touches: f64,
    repeats: f64,
    recency: f64,
    recency_squared: f64,
    histogram: [f32; AmpDetector::BUCKETS],
}

impl AmpDetector {
    /// How many equal parts of `0..=1` the recency histogram has.
    pub const BUCKETS: usize = 10;

    /// Takes in a reference by the context.
    pub fn observe(&mut self, reference: &Reference) {
        self.note_order(reference);
        if self.sampler.follow(reference.sampling, &mut self.list) > 0 {
            // The many samples of a finer rate would long outweigh the few that follow.
            self.evidence.decay((self.window() as f64 / self.evidence.repeats).min(1.0));
        }
        if self.unsampled > BLIND_SAMPLES * self.sampler.sampling().scale() {
            self.look_closer();
        }
        self.unsampled += u64::from(reference.weight);
        for (_, hash) in self.sampler.sampling().pages(reference.range) {
            // A long reference can coarsen the sample on its way.
            if self.sampler.keeps(hash) {
                self.touch(hash, reference.access);
            }
        }
    }

    /// The verdict on recent references.
    pub fn pattern(&self) -> Pattern {
        let evidence = &self.evidence;
        if evidence.repeats < MIN_REPEATS {
            let read_much = evidence.first_touches >= MIN_SEQUENTIAL;
            return if read_much { Pattern::Sequential } else { Pattern::Unknown };
        }
        let mean = evidence.recency / evidence.repeats;
        let variance = (evidence.recency_squared / evidence.repeats - mean * mean).max(0.0);
        let doubt = if evidence.repeats < AMPLE_REPEATS {
            3.0 * (variance / evidence.repeats).sqrt()
        } else {
            0.0
        };
        // A mapped page faults only after eviction, which makes any order look like a loop.
        if mean + doubt < LOOP_BELOW && self.scattered_faults < 0.5 {
            Pattern::Loop
        } else if mean - doubt > CLUSTERED_ABOVE {
            Pattern::Clustered
        } else if evidence.repeats < AMPLE_REPEATS / 2.0 {
            Pattern::Unknown
        } else {
            Pattern::Other
        }
    }

    /// The mean recency of recent repeats, if there was one.
    pub fn recency(&self) -> Option<f64> {
        (self.evidence.repeats > 0.0).then(|| self.evidence.recency / self.evidence.repeats)
    }

    /// The decayed number of sampled repeats in each tenth of recency.
    pub fn histogram(&self) -> [f32; Self::BUCKETS] {
        self.evidence.histogram
    }

    /// About how many pages the context is using now.
    pub fn footprint(&self) -> u64 {
        self.list.pages.len() as u64 * self.sampler.sampling().scale()
    }

    /// The samples over which evidence decays. A coarse sample of a small file would otherwise
    /// take dozens of passes to show a change of phase.
    fn window(&self) -> usize {
        let length = self.list.pages.len();
        let least =
            if self.sampler.sampling().shift() < COARSE_SHIFT { MIN_WINDOW } else { COARSE_WINDOW };
        (3 * length).clamp(least, MIN_WINDOW).max(length)
    }

    fn note_order(&mut self, reference: &Reference) {
        let (range, previous) = (reference.range, self.previous);
        let reach = SWEEP_PAGES.max(4 * reference.sampling.scale());
        let sweeps = range.file != previous.file || range.first.abs_diff(previous.end()) <= reach;
        let scattered = reference.access == Access::Mapped && !sweeps;
        self.scattered_faults += (f64::from(u8::from(scattered)) - self.scattered_faults) / 32.0;
        self.previous = range;
    }

    fn touch(&mut self, hash: u64, access: Access) {
        self.progress += self.sampler.sampling().scale();
        self.unsampled = 0;
        let length = self.list.pages.len();
        // One sampled page says nothing of order, so the verdict from a finer sample stands.
        if self.list.pages == [hash]
            && self.sampler.sampling() > Sampling::EXACT
            && self.evidence.repeats >= MIN_REPEATS
        {
            self.list.visits[0] = self.progress;
            return;
        }
        self.evidence.decay(1.0 - 1.0 / self.window() as f64);
        if let Some(position) = self.list.pages.iter().position(|&page| page == hash) {
            self.list.pages.remove(position);
            let last = self.list.visits.remove(position);
            let silent =
                if access == Access::Mapped { self.silent_pages(position, length) } else { 0 };
            let (position, newest) = (position - silent, length - 1 - silent);
            // The only page is both oldest and newest. Call it newest: it needs no advice.
            let recency = if newest == 0 { 1.0 } else { position as f64 / newest as f64 };
            self.evidence.add_repeat(recency);
            self.new_repeats += 1;
            self.longest_wait = self.longest_wait.max(self.progress - last);
        } else {
            self.evidence.first_touches += 1.0;
        }
        self.list.pages.push(hash);
        self.list.visits.push(self.progress);
        self.sampler.halve_if_full(CAPACITY, &mut self.list);
        if self.list.pages.len() == CAPACITY {
            self.list.forget_oldest(1);
        }
        if self.new_repeats >= length.max(MIN_WINDOW) {
            self.prune();
        }
    }

    /// Starts again with a finer sample: the context has turned to a few pages that this one misses.
    fn look_closer(&mut self) {
        self.unsampled = 0;
        if self.sampler.refine(4) {
            *self =
                Self { sampler: Sampler::starting_at(self.sampler.sampling()), ..Self::default() };
        }
    }

    /// How many of the oldest pages to leave out of a fault's recency. Pages that stay mapped are
    /// used without a trace, and so seem old. They show as a floor that refaults keep landing on.
    fn silent_pages(&mut self, position: usize, length: usize) -> usize {
        let floor = std::mem::replace(&mut self.last_refault, position);
        self.ordered_refaults = if position >= floor { self.ordered_refaults + 1 } else { 0 };
        let is_floor =
            self.ordered_refaults >= ORDERED_REFAULTS && length - position > ORDERED_REFAULTS;
        if is_floor { floor } else { 0 }
    }

    fn prune(&mut self) {
        let horizon = self.progress.saturating_sub(FORGET_AFTER_WAITS * self.longest_wait);
        (self.new_repeats, self.longest_wait) = (0, 0);
        self.list.forget_oldest(self.list.visits.partition_point(|&visit| visit < horizon));
        if self.list.pages.len() < CAPACITY / 16 {
            self.sampler.refine(1);
        }
        self.sampler.forget_input();
    }
}

impl RecencyList {
    fn forget_oldest(&mut self, count: usize) {
        self.pages.drain(..count);
        self.visits.drain(..count);
    }
}

impl Sample for RecencyList {
    fn pages(&self) -> usize {
        self.pages.len()
    }

    fn thin(&mut self, sampling: Sampling) {
        let mut kept = self.pages.iter().map(|&hash| sampling.keeps(hash));
        self.visits.retain(|_| kept.next() == Some(true));
        self.pages.retain(|&hash| sampling.keeps(hash));
    }
}

impl Evidence {
    fn decay(&mut self, factor: f64) {
        self.first_touches *= factor;
        // Stop short of subnormal numbers, which are slow.
        if self.repeats > 1e-6 {
            self.repeats *= factor;
            self.recency *= factor;
            self.recency_squared *= factor;
            for bucket in &mut self.histogram {
                *bucket = if *bucket > 1e-6 { *bucket * factor as f32 } else { 0.0 };
            }
        }
    }

    fn add_repeat(&mut self, recency: f64) {
        self.repeats += 1.0;
        self.recency += recency;
        self.recency_squared += recency * recency;
        let bucket = (recency * AmpDetector::BUCKETS as f64) as usize;
        self.histogram[bucket.min(AmpDetector::BUCKETS - 1)] += 1.0;
    }
}
