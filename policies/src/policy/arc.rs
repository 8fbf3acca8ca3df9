//! ARC (Megiddo and Modha, FAST 2003).
//!
//! Blocks seen once and blocks seen again each have an LRU list, and each list has ghosts of what
//! it evicted. A hit on a ghost moves the target size of the first list in its favour.

use super::list::{Links, List};
use super::{Cache, Partition};
use crate::request::{Block, Request};

/// The paper's T1, T2, B1 and B2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Recent,
    Frequent,
    RecentGhost,
    FrequentGhost,
}

use Place::{Frequent, FrequentGhost, Recent, RecentGhost};

/// An adaptive replacement cache. CAR uses the same four lists and target.
#[derive(Clone, Debug, Default)]
pub struct Arc {
    pub capacity: usize,
    /// The wanted length of `Recent`.
    pub target: f64,
    links: Links<Option<Place>>,
    lists: [List; 4],
}

impl Arc {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ..Self::default() }
    }

    pub fn place(&mut self, block: Block) -> Option<Place> {
        *self.links.entry(block)
    }

    pub fn len(&self, place: Place) -> usize {
        self.lists[place as usize].len()
    }

    pub fn oldest(&self, place: Place) -> Option<Block> {
        self.lists[place as usize].oldest()
    }

    /// Makes a block the newest of a list, or forgets it.
    pub fn put(&mut self, block: Block, place: Option<Place>) {
        if let Some(old) = std::mem::replace(&mut self.links[block], place) {
            self.links.remove(&mut self.lists[old as usize], block);
        }
        if let Some(new) = place {
            self.links.push(&mut self.lists[new as usize], block);
        }
    }

    fn move_oldest(&mut self, from: Place, to: Option<Place>) -> Option<Block> {
        self.oldest(from).inspect(|&block| self.put(block, to))
    }

    /// Moves the target after a hit on a block in `place`, if that is a ghost.
    fn adapt(&mut self, place: Place) {
        let (recent, frequent) = (self.len(RecentGhost) as f64, self.len(FrequentGhost) as f64);
        let step = match place {
            RecentGhost => (frequent / recent).max(1.0),
            FrequentGhost => -(recent / frequent).max(1.0),
            Recent | Frequent => return,
        };
        self.target = (self.target + step).clamp(0.0, self.capacity as f64);
    }

    /// Forgets a ghost if a new block would make the lists too long.
    fn trim_ghosts(&mut self) {
        if self.len(Recent) + self.len(RecentGhost) >= self.capacity {
            self.move_oldest(RecentGhost, None);
        } else if self.lists.iter().map(List::len).sum::<usize>() / 2 >= self.capacity {
            self.move_oldest(FrequentGhost, None);
        }
    }

    /// The paper's REPLACE.
    fn replace(&mut self, for_frequent_ghost: bool) -> Option<Block> {
        let (recent, target) = (self.len(Recent) as f64, self.target);
        let over_target = recent > target || (for_frequent_ghost && recent == target);
        if (recent > 0.0 && over_target) || self.len(Frequent) == 0 {
            self.move_oldest(Recent, Some(RecentGhost))
        } else {
            self.move_oldest(Frequent, Some(FrequentGhost))
        }
    }
}

impl Cache for Arc {
    fn access(&mut self, &Request { block, .. }: &Request) -> u64 {
        let place = self.place(block);
        match place {
            Some(ghost @ (RecentGhost | FrequentGhost)) => {
                self.adapt(ghost);
                self.replace(ghost == FrequentGhost);
            }
            None if self.len(Recent) >= self.capacity => _ = self.move_oldest(Recent, None),
            None if self.resident() >= self.capacity => {
                self.trim_ghosts();
                self.replace(false);
            }
            _ => {}
        }
        self.put(block, Some(if place.is_some() { Frequent } else { Recent }));
        (!matches!(place, Some(Recent | Frequent))).into()
    }

    fn resident(&self) -> usize {
        self.len(Recent) + self.len(Frequent)
    }
}

impl Partition for Arc {
    fn touch(&mut self, block: Block) {
        let place = self.place(block);
        match place {
            Some(place) => self.adapt(place),
            None => self.trim_ghosts(),
        }
        self.put(block, Some(if place.is_some() { Frequent } else { Recent }));
    }

    fn remove(&mut self, block: Block) {
        self.put(block, None);
    }

    fn evict(&mut self) -> Option<Block> {
        self.target = self.target.min(self.resident() as f64);
        self.replace(false)
    }
}
