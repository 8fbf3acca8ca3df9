//! A bounded sample of the references, for the miss-ratio curves.
//!
//! As in SHARDS (Waldspurger and others, FAST 2015), a cache scaled down by the sampling rate
//! misses on the sampled pages as the real one does on all. When the trace is full, it halves its
//! sample if enough distinct pages would be left, and otherwise forgets its oldest references.

use std::sync::Arc;

use ampd_policies::{
    Access, ContextId, FileId, PageRange, ProcessId, Reference, Sampling, simulate,
};

const CHUNK: usize = 1024;
const MAX_CHUNKS: usize = 48;
/// The sample is halved only while it has this many distinct pages.
const AMPLE_PAGES: usize = 2048;
/// With fewer distinct pages than this, a full trace starts again with a finer sample.
const SCARCE_PAGES: usize = 128;
/// A trace of fewer distinct pages than this predicts nothing.
const USELESS_PAGES: usize = 32;

/// One reference to one sampled page.
#[derive(Clone, Copy, Debug)]
struct Touch {
    file: FileId,
    context: ContextId,
    page: u32,
    process: ProcessId,
    access: Access,
}

impl Touch {
    fn hash(&self) -> u64 {
        Sampling::hash(self.file, self.page.into())
    }
}

#[derive(Clone, Debug)]
struct Chunk {
    /// The count of all references, sampled or not, when the chunk began.
    references_before: u64,
    touches: Arc<[Touch]>,
}

/// Snapshots share its full chunks.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    sampling: Sampling,
    /// The coarsest sample that references have come with since the trace was last full.
    coarsest_input: Sampling,
    chunks: Vec<Chunk>,
    tail: Vec<Touch>,
    references_before_tail: u64,
    references: u64,
}

impl Trace {
    /// Takes in a reference, before [`Self::touch`] gets its pages.
    pub(super) fn begin(&mut self, reference: &Reference) {
        self.references += u64::from(reference.weight);
        self.coarsest_input = self.coarsest_input.max(reference.sampling);
        if reference.sampling > self.sampling {
            self.resample(reference.sampling);
        }
    }

    pub(super) fn touch(&mut self, reference: &Reference, page: u64, hash: u64) {
        if !self.sampling.keeps(hash) {
            return;
        }
        let Ok(page) = page.try_into() else { return };
        let Reference { process, context, access, range, .. } = *reference;
        self.tail.push(Touch { file: range.file, context, page, process, access });
        if self.tail.len() == CHUNK {
            let references_before =
                std::mem::replace(&mut self.references_before_tail, self.references);
            self.chunks.push(Chunk { references_before, touches: self.tail.drain(..).collect() });
            if self.chunks.iter().map(|chunk| chunk.touches.len()).sum::<usize>()
                >= CHUNK * MAX_CHUNKS
            {
                self.make_room();
            }
        }
    }

    /// Capture has turned to a finer sample. A trace that a coarse spell has left with too few pages
    /// starts again with it, and says so.
    pub(super) fn offer(&mut self, sampling: Sampling) -> bool {
        let restarts = sampling < self.sampling && self.distinct_pages() < USELESS_PAGES;
        if restarts {
            let references = self.references;
            *self = Self {
                sampling,
                references,
                references_before_tail: references,
                ..Self::default()
            };
        }
        restarts
    }

    /// How many pages each sampled page stands for.
    pub fn scale(&self) -> u64 {
        self.sampling.scale()
    }

    /// How many references were made, sampled or not, in the time that the trace covers.
    pub fn references(&self) -> u64 {
        let first = self.chunks.first().map(|chunk| chunk.references_before);
        self.references - first.unwrap_or(self.references_before_tail)
    }

    /// The page of each sampled reference, oldest first.
    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        self.touches().map(Touch::hash)
    }

    pub fn for_simulator(&self) -> simulate::Trace {
        let (sampling, weight) = (self.sampling, self.scale() as u32);
        let mut trace = simulate::Trace::new(sampling);
        for &Touch { file, context, page, process, access } in self.touches() {
            let range = PageRange { file, first: page.into(), pages: 1 };
            trace.push(&Reference { process, context, range, access, sampling, weight });
        }
        trace
    }

    fn touches(&self) -> impl Iterator<Item = &Touch> {
        self.chunks.iter().flat_map(|chunk| chunk.touches.iter()).chain(&self.tail)
    }

    fn distinct_pages(&self) -> usize {
        let mut pages: Vec<u64> = self.hashes().collect();
        pages.sort_unstable();
        pages.dedup();
        pages.len()
    }

    fn make_room(&mut self) {
        let pages = self.distinct_pages();
        let coarsest_input = std::mem::take(&mut self.coarsest_input);
        if pages >= AMPLE_PAGES {
            self.resample(self.sampling.coarser());
        } else if pages < SCARCE_PAGES && self.sampling > coarsest_input {
            self.sampling = self.sampling.finer();
            self.chunks.clear();
        } else {
            self.chunks.drain(..self.chunks.len().div_ceil(4));
        }
    }

    fn resample(&mut self, sampling: Sampling) {
        self.sampling = sampling;
        let is_kept = |touch: &Touch| sampling.keeps(touch.hash());
        self.tail.retain(is_kept);
        // Neighbours merge, so that the chunks stay few.
        let merge = |pair: &[Chunk]| Chunk {
            references_before: pair[0].references_before,
            touches: pair
                .iter()
                .flat_map(|chunk| chunk.touches.iter().copied())
                .filter(is_kept)
                .collect(),
        };
        self.chunks = self.chunks.chunks(2).map(merge).collect();
    }
}
