//! LFU: evict the block with the fewest references since it was cached, the oldest of equals.

use super::Cache;
use super::list::{Links, List};
use crate::Map;
use crate::request::{Block, Request};

/// A least-frequently-used cache.
#[derive(Clone, Debug, Default)]
pub struct Lfu {
    capacity: usize,
    resident: usize,
    /// Each block's frequency, which is zero unless it is cached.
    links: Links<u64>,
    by_frequency: Map<u64, List>,
    lowest: u64,
}

impl Lfu {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    fn remove(&mut self, block: Block) {
        let frequency = std::mem::take(&mut self.links[block]);
        let list = self.by_frequency.entry(frequency).or_default();
        self.links.remove(list, block);
        if list.is_empty() {
            self.by_frequency.remove(&frequency);
            self.lowest += u64::from(self.lowest == frequency);
        }
        self.resident -= 1;
    }
}

impl Cache for Lfu {
    fn access(&mut self, &Request { block, .. }: &Request) -> u64 {
        let frequency = *self.links.entry(block);
        if frequency > 0 {
            self.remove(block);
        } else if self.resident >= self.capacity
            && let Some(victim) = self.by_frequency.get(&self.lowest).and_then(List::oldest)
        {
            self.remove(victim);
        }
        if frequency == 0 {
            self.lowest = 1;
        }
        self.links[block] = frequency + 1;
        self.links.push(self.by_frequency.entry(frequency + 1).or_default(), block);
        self.resident += 1;
        (frequency == 0).into()
    }

    fn resident(&self) -> usize {
        self.resident
    }
}
