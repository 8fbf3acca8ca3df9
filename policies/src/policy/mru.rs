//! MRU: evict the most recently used block, which a loop will need last.

use super::Cache;
use super::list::{Links, List};
use crate::simulate::Request;

/// A most-recently-used cache.
#[derive(Clone, Debug, Default)]
pub struct Mru {
    capacity: usize,
    /// Whether each block is cached.
    links: Links<bool>,
    order: List,
}

impl Mru {
    /// An empty cache.
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }
}

impl Cache for Mru {
    fn access(&mut self, &Request { block, .. }: &Request) -> u64 {
        if std::mem::replace(self.links.entry(block), true) {
            self.links.renew(&mut self.order, block);
            return 0;
        }
        if self.order.len() >= self.capacity
            && let Some(victim) = self.links.pop_newest(&mut self.order)
        {
            self.links[victim] = false;
        }
        self.links.push(&mut self.order, block);
        1
    }

    fn resident(&self) -> usize {
        self.order.len()
    }
}
