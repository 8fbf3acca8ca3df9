//! DEAR's two-level cache (Choi, Noh, Min and Cho, USENIX 1999).
//!
//! Each process has a manager that orders its blocks by the policy that suits its pattern. The
//! system manager takes a buffer from a sequential process, or else from the one that holds the
//! least recently used block of all. That process picks the victim.

use std::collections::BTreeSet;

use super::Cache;
use super::list::{Links, List};
use crate::detect::DearDetector;
use crate::request::{Block, Request};
use crate::{Map, Pattern, ProcessId};

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    /// The last process to use it, while it is cached.
    owner: Option<ProcessId>,
    frequency: u64,
    last_use: u64,
}

/// One process's cache manager. It keeps both orders, so that its policy can change at once.
#[derive(Clone, Debug, Default)]
struct Manager {
    detector: DearDetector,
    by_recency: List,
    by_frequency: BTreeSet<(u64, u64, Block)>,
}

impl Manager {
    fn victim(&self) -> Option<Block> {
        match self.detector.pattern() {
            Pattern::Sequential | Pattern::Loop => self.by_recency.newest(),
            Pattern::Probabilistic => self.by_frequency.first().map(|&(.., block)| block),
            Pattern::Clustered | Pattern::Other | Pattern::Unknown => self.by_recency.oldest(),
        }
    }
}

/// A cache with detection-based adaptive replacement.
#[derive(Clone, Debug, Default)]
pub struct Dear {
    capacity: usize,
    clock: u64,
    managers: Map<ProcessId, Manager>,
    /// The links of the managers' lists.
    entries: Links<Entry>,
    global_links: Links<()>,
    global_order: List,
    /// The processes that are sequential and hold blocks.
    sequential: BTreeSet<ProcessId>,
}

impl Dear {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    fn victim(&self) -> Option<Block> {
        let holder_of_oldest = || self.entries[self.global_order.oldest()?].owner;
        let process = self.sequential.first().copied().or_else(holder_of_oldest)?;
        self.managers.get(&process)?.victim()
    }

    /// Takes a block out of the cache, and returns whether it was there.
    fn remove(&mut self, block: Block) -> bool {
        let entry = self.entries.entry(block);
        let Some(owner) = entry.owner.take() else { return false };
        let manager = self.managers.entry(owner).or_default();
        manager.by_frequency.remove(&(entry.frequency, entry.last_use, block));
        self.entries.remove(&mut manager.by_recency, block);
        self.global_links.remove(&mut self.global_order, block);
        if manager.by_recency.is_empty() {
            self.sequential.remove(&owner);
        }
        true
    }
}

impl Cache for Dear {
    fn access(&mut self, &Request { block, process, .. }: &Request) -> u64 {
        let missed = !self.remove(block);
        if self.resident() >= self.capacity
            && let Some(victim) = self.victim()
        {
            self.remove(victim);
        }
        self.clock += 1;
        let frequency = self.entries[block].frequency + 1;
        self.entries[block] = Entry { owner: Some(process), frequency, last_use: self.clock };
        let manager = self.managers.entry(process).or_default();
        manager.by_frequency.insert((frequency, self.clock, block));
        self.entries.push(&mut manager.by_recency, block);
        self.global_links.push(&mut self.global_order, block);
        manager.detector.observe(block.into());
        if manager.detector.pattern() == Pattern::Sequential {
            self.sequential.insert(process);
        } else {
            self.sequential.remove(&process);
        }
        missed.into()
    }

    fn resident(&self) -> usize {
        self.global_order.len()
    }
}
