//! CAR (Bansal and Modha, FAST 2004): ARC with clocks in place of its two LRU lists.
//!
//! A hit only sets a bit. The hand gives a block whose bit is set another turn, among the frequent.

use super::Cache;
use super::arc::Directory;
use super::arc::Place::{Frequent, FrequentGhost, Recent, RecentGhost};
use super::list::Table;
use crate::simulate::Request;

/// A clock with adaptive replacement.
#[derive(Clone, Debug)]
pub struct Car {
    directory: Directory,
    referenced: Table<bool>,
}

impl Car {
    /// An empty cache.
    pub fn new(capacity: usize) -> Self {
        Self { directory: Directory::new(capacity), referenced: Table::default() }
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
        let place = self.directory.place(block);
        if matches!(place, Some(Recent | Frequent)) {
            *self.referenced.entry(block) = true;
            return 0;
        }
        if self.directory.resident() >= self.directory.capacity {
            self.replace();
        }
        match place {
            Some(ghost) => self.directory.adapt(ghost),
            None => self.directory.trim_ghosts(),
        }
        self.directory.put(block, Some(if place.is_some() { Frequent } else { Recent }));
        1
    }

    fn resident(&self) -> usize {
        self.directory.resident()
    }
}
