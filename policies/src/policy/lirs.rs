//! LIRS (Jiang and Zhang, SIGMETRICS 2002).
//!
//! Blocks with a low inter-reference recency (LIR) get 99% of the cache. The rest (HIR) pass
//! through a short queue. An HIR block becomes LIR if it returns while it is still in the stack,
//! that is, if it was last used after the oldest LIR block.
//!
//! So the stack need not exist: a time for each block and a list of the LIR blocks say the same,
//! and nothing has to be pruned.

use super::Cache;
use super::list::{Links, List};
use crate::request::Request;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Status {
    #[default]
    Absent,
    Lir,
    ResidentHir,
}

/// A block's last use and its status, packed so that a node takes 16 bytes.
#[derive(Clone, Copy, Debug, Default)]
struct Entry(u64);

impl Entry {
    fn new(time: u64, status: Status) -> Self {
        Self(time << 2 | status as u64)
    }

    fn time(self) -> u64 {
        self.0 >> 2
    }

    fn is(self, status: Status) -> bool {
        self.0 & 3 == status as u64
    }
}

/// A low inter-reference recency set cache.
#[derive(Clone, Debug, Default)]
pub struct Lirs {
    capacity: usize,
    lir_capacity: usize,
    clock: u64,
    links: Links<Entry>,
    lir: List,
    queue: List,
}

impl Lirs {
    pub fn new(capacity: usize) -> Self {
        let lir_capacity = capacity.saturating_sub((capacity / 100).max(1));
        Self { capacity, lir_capacity, ..Self::default() }
    }
}

impl Cache for Lirs {
    fn access(&mut self, &Request { block, .. }: &Request) -> u64 {
        self.clock += 1;
        let entry = std::mem::replace(self.links.entry(block), Entry::new(self.clock, Status::Lir));
        if entry.is(Status::Lir) {
            self.links.remove(&mut self.lir, block);
            self.links.push(&mut self.lir, block);
            return 0;
        }
        if entry.is(Status::ResidentHir) {
            self.links.remove(&mut self.queue, block);
        } else if self.resident() >= self.capacity
            && let Some(victim) = self.links.pop_oldest(&mut self.queue)
        {
            self.links[victim] = Entry::new(self.links[victim].time(), Status::Absent);
        }
        match self.lir.oldest() {
            _ if self.lir.len() < self.lir_capacity => self.links.push(&mut self.lir, block),
            Some(bottom) if entry.time() > self.links[bottom].time() => {
                self.links.remove(&mut self.lir, bottom);
                self.links[bottom] = Entry::new(self.links[bottom].time(), Status::ResidentHir);
                self.links.push(&mut self.queue, bottom);
                self.links.push(&mut self.lir, block);
            }
            _ => {
                self.links[block] = Entry::new(self.clock, Status::ResidentHir);
                self.links.push(&mut self.queue, block);
            }
        }
        entry.is(Status::Absent).into()
    }

    fn resident(&self) -> usize {
        self.lir.len() + self.queue.len()
    }
}
