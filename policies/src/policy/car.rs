//! CAR (Bansal and Modha, FAST 2004): ARC with clocks in place of its two LRU lists.
//!
//! A hit only sets a bit. The hand gives a block whose bit is set another turn, among the frequent.

use super::arc::Arc;
use super::arc::Place::{Frequent, FrequentGhost, Recent, RecentGhost};
use super::list::Table;
use super::{Cache, Partition};
use crate::request::Request;

/// A clock with adaptive replacement.
#[derive(Clone, Debug)]
pub struct Car {
    directory: Arc,
    referenced: Table<bool>,
}

impl Car {
    pub fn new(capacity: usize) -> Self {
        Self { directory: Arc::new(capacity), referenced: Table::default() }
    }

    fn replace(&mut self) {
        let directory = &mut self.directory;
        loop {
            let over_target = directory.len(Recent) as f64 >= directory.target.max(1.0);
            let (clock, ghosts) =
                if over_target { (Recent, RecentGhost) } else { (Frequent, FrequentGhost) };
            let Some(block) = directory.oldest(clock) else { return };
            if !std::mem::take(self.referenced.entry(block)) {
                return directory.put(block, Some(ghosts));
            }
            directory.put(block, Some(Frequent));
        }
    }
}

impl Cache for Car {
    fn access(&mut self, &Request { block, .. }: &Request) -> u64 {
        if matches!(self.directory.place(block), Some(Recent | Frequent)) {
            *self.referenced.entry(block) = true;
            return 0;
        }
        if self.directory.resident() >= self.directory.capacity {
            self.replace();
        }
        self.directory.touch(block);
        1
    }

    fn resident(&self) -> usize {
        self.directory.resident()
    }
}
