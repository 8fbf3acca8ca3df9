//! A sampled LRU cache of the target's size: what the kernel would have done without advice.
//!
//! Once advice works, reclaim stops and the real cache no longer shows whether advice is needed.
//! This one still does. It also tells each hit that advice won from each miss that it caused.

use std::collections::VecDeque;

use crate::{Map, Sampling};

/// The sample is made coarse enough to keep the cache within this many entries.
const MAX_ENTRIES: u64 = 4096;
/// The sample may get finer after this many references.
const EPOCH: u64 = 4 * MAX_ENTRIES;

#[derive(Default)]
pub struct Shadow {
    sampling: Sampling,
    /// None until the size of the cache is known.
    pages: Option<u64>,
    /// The latest use of each cached page.
    cached: Map<u64, u64>,
    /// Every use, oldest first, with those that have been superseded.
    uses: VecDeque<(u64, u64)>,
    clock: u64,
    coarsest_input: Sampling,
}

impl Shadow {
    pub fn resize(&mut self, pages: u64) {
        self.pages = Some(pages);
        while pages >> self.sampling.shift() > MAX_ENTRIES && self.coarsen(self.sampling.coarser())
        {
        }
    }

    /// The sample to use, given that of the next reference.
    pub fn sampling_for(&mut self, input: Sampling) -> Sampling {
        self.coarsest_input = self.coarsest_input.max(input);
        self.coarsen(input);
        self.sampling
    }

    /// How many sampled pages fit.
    pub fn entries(&self) -> usize {
        self.pages.map_or(MAX_ENTRIES, |pages| pages >> self.sampling.shift()) as usize
    }

    /// References a sampled page, and returns whether it was cached.
    pub fn touch(&mut self, hash: u64) -> bool {
        self.clock += 1;
        let hit = self.cached.insert(hash, self.clock).is_some();
        self.uses.push_back((hash, self.clock));
        while self.cached.len() > self.entries()
            && let Some((oldest, used)) = self.uses.pop_front()
        {
            if self.cached.get(&oldest) == Some(&used) {
                self.cached.remove(&oldest);
            }
        }
        if self.uses.len() > 2 * self.cached.len() + 64 {
            self.uses.retain(|(hash, used)| self.cached.get(hash) == Some(used));
        }
        if self.clock.is_multiple_of(EPOCH) {
            let input = std::mem::take(&mut self.coarsest_input);
            if input < self.sampling && (self.entries() as u64) < MAX_ENTRIES / 16 {
                self.sampling = self.sampling.finer();
            }
        }
        hit
    }

    fn coarsen(&mut self, sampling: Sampling) -> bool {
        let changes = sampling > self.sampling;
        if changes {
            self.sampling = sampling;
            self.cached.retain(|&hash, _| sampling.keeps(hash));
        }
        changes
    }
}
