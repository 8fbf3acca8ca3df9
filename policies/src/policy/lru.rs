//! LRU: evict the least recently used block.

use super::list::{Links, List};
use super::{Cache, Partition};
use crate::simulate::{Block, Request};

/// A least-recently-used cache.
#[derive(Clone, Debug, Default)]
pub struct Lru {
    capacity: usize,
    /// Whether each block is cached.
    links: Links<bool>,
    order: List,
}

impl Lru {
    /// An empty cache.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    pub(super) fn contains(&mut self, block: Block) -> bool {
        *self.links.entry(block)
    }
}

impl Partition for Lru {
    fn within(capacity: usize) -> Self {
        Self::new(capacity)
    }

    fn touch(&mut self, block: Block) {
        if std::mem::replace(self.links.entry(block), true) {
            self.links.remove(&mut self.order, block);
        }
        self.links.push(&mut self.order, block);
    }

    fn remove(&mut self, block: Block) {
        self.links.remove(&mut self.order, block);
        self.links[block] = false;
    }

    fn evict(&mut self) -> Option<Block> {
        self.order.oldest().inspect(|&block| self.remove(block))
    }
}

impl Cache for Lru {
    fn access(&mut self, request: &Request) -> u64 {
        let missed = !self.contains(request.block);
        if missed && self.order.len() >= self.capacity {
            self.evict();
        }
        self.touch(request.block);
        missed.into()
    }

    fn resident(&self) -> usize {
        self.order.len()
    }
}
