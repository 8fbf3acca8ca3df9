//! LRU evicts the least recently used block, and MRU the most, which a loop will need last.

use super::list::{Links, List};
use super::{Cache, Partition};
use crate::request::{Block, Request};

pub type Lru = Recency<false>;
pub type Mru = Recency<true>;

#[derive(Clone, Debug, Default)]
pub struct Recency<const EVICTS_NEWEST: bool> {
    capacity: usize,
    /// Whether each block is cached.
    links: Links<bool>,
    order: List,
}

impl<const EVICTS_NEWEST: bool> Recency<EVICTS_NEWEST> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }
}

impl<const EVICTS_NEWEST: bool> Partition for Recency<EVICTS_NEWEST> {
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
        let victim = if EVICTS_NEWEST { self.order.newest() } else { self.order.oldest() };
        victim.inspect(|&block| self.remove(block))
    }
}

impl<const EVICTS_NEWEST: bool> Cache for Recency<EVICTS_NEWEST> {
    fn access(&mut self, request: &Request) -> u64 {
        let missed = !*self.links.entry(request.block);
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
