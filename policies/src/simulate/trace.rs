//! A trace held in memory, for a caller that bounds its length.

use super::{Blocks, Miniature, Options, PolicyName, Request};
use crate::policy::Future;
use crate::{Access, Reference, Sampling};

/// The sampled pages of some references. Sizes and counts are those of the whole.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    miniature: Miniature,
    blocks: Blocks,
    requests: Vec<Request>,
    references: u64,
}

impl Trace {
    /// An empty trace. No reference pushed to it may be sampled more coarsely than `sampling`.
    pub fn new(sampling: Sampling) -> Self {
        Self { miniature: Miniature(sampling), ..Self::default() }
    }

    /// Appends a reference.
    pub fn push(&mut self, reference: &Reference) {
        let start = self.requests.len();
        self.requests.extend(self.miniature.requests(reference));
        self.blocks.number_all(&mut self.requests[start..]);
        self.references += u64::from(reference.weight);
    }

    /// What a policy is asked for.
    pub fn requests(&self) -> &[Request] {
        &self.requests
    }

    /// How many page references the trace stands for.
    pub fn references(&self) -> u64 {
        self.references
    }

    /// How many distinct pages the trace stands for.
    pub fn distinct_blocks(&self) -> u64 {
        self.miniature.scale_up(self.blocks.count())
    }

    /// The misses of [`Self::misses`] that need a read. A write needs none.
    pub fn reads(&self, policy: PolicyName, cache_blocks: u64) -> u64 {
        let capacity = self.miniature.capacity(cache_blocks);
        let is_write = |request: &Request| request.access == Access::Write;
        self.miniature.scale_up(match policy.build(capacity, Options::default()) {
            Some(mut cache) => {
                self.requests.iter().map(|it| cache.access(it) * u64::from(!is_write(it))).sum()
            }
            None => {
                // What is about to be overwritten need not be kept, so each write makes a new block.
                let mut versions = Vec::from_iter(0..self.blocks.count() as u32);
                let mut writes = 0;
                let blocks = self.requests.iter().map(|request| {
                    if is_write(request) {
                        versions[request.block as usize] = self.blocks.count() as u32 + writes;
                        writes += 1;
                    }
                    versions[request.block as usize]
                });
                Future::of(blocks.collect()).misses(capacity) - u64::from(writes)
            }
        })
    }

    /// The misses of a cache that starts empty.
    pub fn misses(&self, policy: PolicyName, cache_blocks: u64) -> u64 {
        let capacity = self.miniature.capacity(cache_blocks);
        self.miniature.scale_up(match policy.build(capacity, Options::default()) {
            Some(mut cache) => cache.access_all(&self.requests),
            None => {
                let blocks = self.requests.iter().map(|request| request.block);
                Future::of(blocks.collect()).misses(capacity)
            }
        })
    }
}
