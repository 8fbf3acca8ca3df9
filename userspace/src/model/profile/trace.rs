//! A bounded sample of the references, for the miss-ratio curves.
//!
//! As in SHARDS (Waldspurger and others, FAST 2015), a cache scaled down by the sampling rate
//! misses on the sampled pages as the real one does on all. When the trace is full, it halves its
//! sample if enough distinct pages would be left, and otherwise forgets its oldest references.

use std::cmp::Reverse;
use std::sync::Arc;

use ampd_policies::{
    Access, ContextId, FileId, Map, PageRange, ProcessId, Reference, Sample, Sampler, Sampling,
    simulate,
};
use itertools::Itertools;

use super::share::Share;
use crate::events::Insertion;

const SEGMENT: usize = 1024;
const MAX_SEGMENTS: usize = 48;
/// The sample is halved only while it has this many distinct pages.
const AMPLE_PAGES: usize = 2048;
/// With fewer distinct pages than this, a full trace starts again with a finer sample.
const SCARCE_PAGES: usize = 128;
/// A trace of fewer distinct pages than this predicts nothing.
const USELESS_PAGES: usize = 32;
/// A simulation's sample is halved while it has more touches than this, and this many pages.
const SIMULATED_TOUCHES: usize = 4096;
const SIMULATED_PAGES: usize = 512;
/// A simulation keeps this many contexts apart.
const SIMULATED_CONTEXTS: usize = 32;
/// A mapped file is being read again once more than this fraction of it has been.
const REFAULT_SHARE: u64 = 10;
/// New pages are seldom met once they are less than this fraction of all uses.
const NEW_PAGE_SHARE: u64 = 100;

/// One reference to one sampled page.
#[derive(Clone, Copy, Debug)]
struct Touch {
    file: FileId,
    context: ContextId,
    page: u32,
    process: ProcessId,
    access: Access,
    /// It is no reference, but a page that a fault brought in.
    is_read_in: bool,
}

impl Touch {
    fn hash(&self) -> u64 {
        Sampling::hash(self.file, self.page.into())
    }
}

#[derive(Clone, Debug)]
struct Segment {
    /// The count of all references, sampled or not, when the segment began.
    references_before: u64,
    touches: Arc<[Touch]>,
}

/// The touches, oldest first.
#[derive(Clone, Debug, Default)]
struct Log {
    segments: Vec<Segment>,
    tail: Vec<Touch>,
}

/// Snapshots share its full segments.
#[derive(Clone, Debug, Default)]
pub struct SampledTrace {
    sampler: Sampler,
    log: Log,
    references_before_tail: u64,
    references: u64,
    share: Share,
}

impl SampledTrace {
    /// Takes in a reference, before [`Self::touch`] gets its pages.
    pub(super) fn begin(&mut self, reference: &Reference) {
        self.references += u64::from(reference.weight);
        self.sampler.follow(reference.sampling, &mut self.log);
    }

    pub(super) fn touch(&mut self, reference: &Reference, page: u64, hash: u64) {
        let Reference { process, context, access, range: PageRange { file, .. }, .. } = *reference;
        if let Some(page) = page.try_into().ok().filter(|_| self.sampler.keeps(hash)) {
            self.push(Touch { file, context, page, process, access, is_read_in: false });
        }
    }

    /// Takes in pages that came in for a mapping. Each stands for the use that may go unseen.
    pub(super) fn read_in(&mut self, &Insertion { process, context, range, .. }: &Insertion) {
        let (file, access) = (range.file, Access::Mapped);
        for (page, hash) in self.sampler.sampling().pages(range) {
            if let Some(page) = page.try_into().ok().filter(|_| self.sampler.keeps(hash)) {
                self.push(Touch { file, context, page, process, access, is_read_in: true });
            }
        }
    }

    fn push(&mut self, touch: Touch) {
        self.log.tail.push(touch);
        if self.log.tail.len() == SEGMENT {
            let references_before =
                std::mem::replace(&mut self.references_before_tail, self.references);
            self.log
                .segments
                .push(Segment { references_before, touches: self.log.tail.drain(..).collect() });
            if self.is_full() {
                self.make_room();
            }
        }
    }

    pub(super) fn keep_to(&mut self, share: Share) {
        self.share = share;
        while self.is_full() {
            self.make_room();
        }
    }

    /// The part of a size that this trace has. Below an eighth, its curves would be too rough.
    fn scaled(&self, full: usize) -> usize {
        self.share.of(full, full / 8)
    }

    fn is_full(&self) -> bool {
        let touches = self.log.segments.iter().map(|segment| segment.touches.len());
        touches.sum::<usize>() >= self.scaled(SEGMENT * MAX_SEGMENTS)
    }

    /// Capture has turned to a finer sample. A trace that a coarse spell has left with too few pages
    /// starts again with it, and says so.
    pub(super) fn offer(&mut self, sampling: Sampling) -> bool {
        let restarts = sampling < self.sampler.sampling() && self.log.pages() < USELESS_PAGES;
        if restarts {
            let references = self.references;
            *self = Self {
                sampler: Sampler::starting_at(sampling),
                references,
                references_before_tail: references,
                share: self.share,
                ..Self::default()
            };
        }
        restarts
    }

    /// How many pages each sampled page stands for.
    pub fn scale(&self) -> u64 {
        self.sampler.sampling().scale()
    }

    /// How many references were made, sampled or not, in the time that the trace covers.
    pub fn references(&self) -> u64 {
        let first = self.log.segments.first().map(|segment| segment.references_before);
        self.references - first.unwrap_or(self.references_before_tail)
    }

    /// The page of each sampled reference, and whether it is a write, oldest first.
    pub fn pages(&self) -> impl Iterator<Item = (u64, bool)> {
        self.log.uses().map(|touch| (touch.hash(), touch.access == Access::Write))
    }

    /// An estimate of how many sampled pages these contexts have yet to come to, from those that they
    /// have used once and twice (Chao, 1984). Zero once they seldom meet a new one.
    pub fn pages_not_yet_seen(&self, contexts: &[ContextId]) -> u64 {
        let reads = self.log.uses().filter(|it| it.access != Access::Write);
        let uses = reads.map(|it| (it.hash(), contexts.contains(&it.context))).into_grouping_map();
        let uses =
            uses.fold((0_u64, false), |(count, was_theirs), _, is| (count + 1, was_theirs | is));
        let counts = uses.into_values().filter(|it| it.1).map(|it| it.0);
        let (once, twice, all) = counts.fold((0, 0, 0), |(once, twice, all), count| {
            (once + u64::from(count == 1), twice + u64::from(count == 2), all + count)
        });
        if once > all / NEW_PAGE_SHARE { once * once / (2 * (twice + 1)) } else { 0 }
    }

    /// The sampled pages of mapped files that are being read again. The part of such a file that
    /// stays mapped is used unseen, so each counts with all of it that has been seen.
    pub fn refaulting_pages(&self) -> u64 {
        let mut reads = Map::<(FileId, u32), u64>::default();
        for touch in self.log.touches().filter(|touch| touch.access == Access::Mapped) {
            *reads.entry((touch.file, touch.page)).or_default() += u64::from(touch.is_read_in);
        }
        let mut files = Map::<FileId, (u64, u64)>::default();
        for ((file, _), reads) in reads {
            let (pages, rereads) = files.entry(file).or_default();
            (*pages, *rereads) = (*pages + 1, *rereads + reads.saturating_sub(1));
        }
        let refaulting =
            files.into_values().filter(|&(pages, again)| again > pages / REFAULT_SHARE);
        refaulting.map(|(pages, _)| pages).sum()
    }

    /// A part small enough to simulate many times over: a coarser sample, or else the latest touches.
    ///
    /// The advisor's work grows with the contexts, so all but the busiest are joined into one. The
    /// second result is the share of the touches that keep their own.
    pub fn for_simulator(&self) -> (simulate::Trace, f64) {
        let (mut log, mut sampler) = (self.log.clone(), self.sampler);
        while log.uses().count() > SIMULATED_TOUCHES
            && sampler.halve_if_full(SIMULATED_PAGES, &mut log)
        {}
        let (sampling, weight) = (sampler.sampling(), sampler.sampling().scale() as u32);
        let mut trace = simulate::Trace::new(sampling);
        let latest = log.uses().skip(log.uses().count().saturating_sub(2 * SIMULATED_TOUCHES));
        let mut latest = Vec::from_iter(latest.copied());
        let share_apart = join_lesser_contexts(&mut latest);
        for Touch { file, context, page, process, access, .. } in latest {
            let range = PageRange { file, first: page.into(), pages: 1 };
            trace.push(&Reference { process, context, range, access, sampling, weight });
        }
        (trace, share_apart)
    }

    fn make_room(&mut self) {
        if !self.sampler.halve_if_full(self.scaled(AMPLE_PAGES), &mut self.log) {
            if self.log.pages() < SCARCE_PAGES && self.sampler.refine(1) {
                self.log.segments.clear();
            } else {
                self.log.segments.drain(..self.log.segments.len().div_ceil(4));
            }
        }
        self.sampler.forget_input();
    }
}

/// Gives the touches of all but the busiest contexts to one, and returns the share of the others.
fn join_lesser_contexts(touches: &mut [Touch]) -> f64 {
    let counts = touches.iter().counts_by(|touch| touch.context);
    let mut ranked = Vec::from_iter(counts.keys().copied());
    ranked.sort_unstable_by_key(|context| (Reverse(counts[context]), *context));
    let Some((busiest, &[joined, ..])) = ranked.split_at_checked(SIMULATED_CONTEXTS) else {
        return 1.0;
    };
    let lesser = touches.iter_mut().filter(|touch| !busiest.contains(&touch.context));
    lesser.for_each(|touch| touch.context = joined);
    busiest.iter().map(|context| counts[context]).sum::<usize>() as f64 / touches.len() as f64
}

impl Log {
    /// The touches, with a page's coming in and the fault that it came for taken as one.
    fn uses(&self) -> impl Iterator<Item = &Touch> {
        let mut unpaired = Map::default();
        self.touches().filter(move |touch| {
            let is_second = touch.access == Access::Mapped
                && unpaired.insert(touch.hash(), touch.is_read_in) == Some(!touch.is_read_in);
            if is_second {
                unpaired.remove(&touch.hash());
            }
            !is_second
        })
    }

    fn touches(&self) -> impl Iterator<Item = &Touch> {
        self.segments.iter().flat_map(|segment| segment.touches.iter()).chain(&self.tail)
    }
}

impl Sample for Log {
    fn pages(&self) -> usize {
        self.uses().map(Touch::hash).sorted_unstable().dedup().count()
    }

    fn thin(&mut self, sampling: Sampling) {
        let is_kept = |touch: &Touch| sampling.keeps(touch.hash());
        self.tail.retain(is_kept);
        // Neighbours merge, so that the segments stay few.
        let merge = |pair: &[Segment]| Segment {
            references_before: pair[0].references_before,
            touches: pair.iter().flat_map(|it| &*it.touches).copied().filter(is_kept).collect(),
        };
        self.segments = self.segments.chunks(2).map(merge).collect();
    }
}

#[test]
fn a_simulation_has_a_bounded_number_of_contexts_and_keeps_the_busiest() {
    let touch = |id| Touch {
        file: FileId(1),
        context: ContextId(id),
        page: 0,
        process: ProcessId(1),
        access: Access::Read,
        is_read_in: false,
    };
    assert_eq!(join_lesser_contexts(&mut Vec::from_iter((0..32).map(touch))), 1.0);

    let mut touches = Vec::from_iter((0..500).chain([499; 500]).map(touch));
    assert_eq!(join_lesser_contexts(&mut touches), 0.532);
    let contexts = std::collections::BTreeSet::from_iter(touches.iter().map(|it| it.context.0));
    assert!(contexts.into_iter().eq((0..32).chain([499])));
}
