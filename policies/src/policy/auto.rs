//! The live advisor, acting only through advice on a modelled LRU kernel.

use super::list::Table;
use super::{Lru, Partition, Policy, Prefetches};
use crate::advisor::{Advice, Advisor, Config, Room};
use crate::detect::Classifier;
use crate::simulate::{Block, Blocks, Request};
use crate::{ContextId, FileId, PageRange};

/// A trace has no clock, and the advisor asks only how long ago a page was written.
const REFERENCES_PER_SECOND: u64 = 1000;

#[derive(Clone, Copy, Debug, Default)]
struct Page {
    file: FileId,
    index: u64,
    unused_prefetch: bool,
}

/// An LRU cache under advice. Its misses count every block read, prefetched ones too.
pub struct Auto {
    capacity: usize,
    kernel: Lru,
    /// A numbering of its own, since the trace may never name a prefetched page.
    blocks: Blocks,
    pages: Table<Page>,
    classifier: Classifier,
    advisor: Advisor,
    advice: Vec<Advice>,
    reads: u64,
    prefetches: Prefetches,
}

impl Auto {
    /// An empty cache.
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            kernel: Lru::new(capacity),
            blocks: Blocks::default(),
            pages: Table::default(),
            classifier: Classifier::default(),
            advisor: Advisor::new(Config::for_blocks()),
            advice: Vec::new(),
            reads: 0,
            prefetches: Prefetches::default(),
        }
    }

    /// Reads a page in unless it is cached. Without a context, that is a prefetch.
    fn read_in(&mut self, file: FileId, index: u64, context: Option<ContextId>) -> Block {
        let block = self.blocks.number(file, index);
        if self.kernel.contains(block) {
            return block;
        }
        if self.kernel.resident() >= self.capacity
            && let Some(victim) = self.kernel.evict()
        {
            self.report_eviction(victim);
        }
        *self.pages.entry(block) = Page { file, index, unused_prefetch: context.is_none() };
        self.kernel.touch(block);
        self.reads += 1;
        self.prefetches.issued += u64::from(context.is_none());
        self.advisor.inserted(PageRange { file, first: index, pages: 1 }, context);
        block
    }

    fn report_eviction(&mut self, block: Block) {
        let &mut Page { file, index, .. } = self.pages.entry(block);
        self.advisor.evicted(PageRange { file, first: index, pages: 1 });
    }

    fn follow(&mut self, advice: Advice) {
        match advice {
            Advice::Drop { range, .. } => {
                for index in range.first..range.end() {
                    let block = self.blocks.number(range.file, index);
                    if self.kernel.contains(block) {
                        self.kernel.remove(block);
                        self.report_eviction(block);
                    }
                }
            }
            Advice::Prefetch(range) => {
                for index in range.first..range.end() {
                    self.read_in(range.file, index, None);
                }
            }
        }
    }
}

impl Policy for Auto {
    fn access(&mut self, request: &Request) -> u64 {
        let (reference, reads_before) = (request.reference(), self.reads);
        self.classifier.observe(&reference);
        let block = self.read_in(request.file, request.page, Some(request.context));
        self.kernel.touch(block);
        self.prefetches.used +=
            u64::from(std::mem::take(&mut self.pages.entry(block).unused_prefetch));
        self.advisor.observe(&reference, &self.classifier, None);

        let room = Room {
            capacity: self.capacity as u64,
            free: self.capacity.saturating_sub(self.resident()) as u64,
            seconds: (self.classifier.clock() / REFERENCES_PER_SECOND) as u32,
        };
        let mut advice = std::mem::take(&mut self.advice);
        self.advisor.advise(room, &self.classifier, &mut advice);
        advice.drain(..).for_each(|advice| self.follow(advice));
        self.advice = advice;
        self.reads - reads_before
    }

    fn resident(&self) -> usize {
        self.kernel.resident()
    }

    fn prefetches(&self) -> Option<Prefetches> {
        Some(self.prefetches)
    }
}
