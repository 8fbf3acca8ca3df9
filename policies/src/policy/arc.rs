//! ARC (Megiddo and Modha, FAST 2003).
//!
//! Blocks seen once and blocks seen again each have an LRU list, and each list has ghosts of what
//! it evicted. A hit on a ghost moves the target size of the first list in its favour.

use super::list::{Links, List};
use super::{Cache, Partition};
use crate::simulate::{Block, Request};

/// The paper's T1, T2, B1 and B2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Place {
    Recent,
    Frequent,
    RecentGhost,
    FrequentGhost,
}

use Place::{Frequent, FrequentGhost, Recent, RecentGhost};

/// The four lists and the target, which CAR shares.
#[derive(Clone, Debug, Default)]
pub(super) struct Directory {
    pub capacity: usize,
    /// The wanted length of `Recent`.
    pub target: f64,
    links: Links<Option<Place>>,
    lists: [List; 4],
}

impl Directory {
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

    pub fn resident(&self) -> usize {
        self.len(Recent) + self.len(Frequent)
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

    pub fn move_oldest(&mut self, from: Place, to: Option<Place>) -> Option<Block> {
        self.oldest(from).inspect(|&block| self.put(block, to))
    }

    /// Moves the target after a hit on a block in `place`, if that is a ghost.
    pub fn adapt(&mut self, place: Place) {
        let (recent, frequent) = (self.len(RecentGhost) as f64, self.len(FrequentGhost) as f64);
        let step = match place {
            RecentGhost => (frequent / recent).max(1.0),
            FrequentGhost => -(recent / frequent).max(1.0),
            Recent | Frequent => return,
        };
        self.target = (self.target + step).clamp(0.0, self.capacity as f64);
    }

    /// Forgets a ghost if a new block would make the lists too long.
    pub fn trim_ghosts(&mut self) {
        if self.len(Recent) + self.len(RecentGhost) >= self.capacity {
            self.move_oldest(RecentGhost, None);
        } else if self.lists.iter().map(List::len).sum::<usize>() / 2 >= self.capacity {
            self.move_oldest(FrequentGhost, None);
        }
    }
}

/// An adaptive replacement cache.
#[derive(Clone, Debug)]
pub struct Arc(Directory);

impl Arc {
    /// An empty cache.
    pub fn new(capacity: usize) -> Self {
        Self(Directory::new(capacity))
    }

    /// The paper's REPLACE.
    fn replace(&mut self, for_frequent_ghost: bool) -> Option<Block> {
        let (recent, target) = (self.0.len(Recent) as f64, self.0.target);
        let over_target = recent > target || (for_frequent_ghost && recent == target);
        if (recent > 0.0 && over_target) || self.0.len(Frequent) == 0 {
            self.0.move_oldest(Recent, Some(RecentGhost))
        } else {
            self.0.move_oldest(Frequent, Some(FrequentGhost))
        }
    }
}

impl Cache for Arc {
    fn access(&mut self, &Request { block, .. }: &Request) -> u64 {
        let full = self.0.resident() >= self.0.capacity;
        match self.0.place(block) {
            Some(Recent | Frequent) => {
                self.0.put(block, Some(Frequent));
                return 0;
            }
            Some(ghost) => {
                self.0.adapt(ghost);
                self.replace(ghost == FrequentGhost);
                self.0.put(block, Some(Frequent));
            }
            None => {
                if self.0.len(Recent) >= self.0.capacity {
                    self.0.move_oldest(Recent, None);
                } else if full {
                    self.0.trim_ghosts();
                    self.replace(false);
                }
                self.0.put(block, Some(Recent));
            }
        }
        1
    }

    fn resident(&self) -> usize {
        self.0.resident()
    }
}

impl Partition for Arc {
    fn within(capacity: usize) -> Self {
        Self::new(capacity)
    }

    fn touch(&mut self, block: Block) {
        let place = self.0.place(block);
        match place {
            Some(place) => self.0.adapt(place),
            None => self.0.trim_ghosts(),
        }
        self.0.put(block, Some(if place.is_some() { Frequent } else { Recent }));
    }

    fn remove(&mut self, block: Block) {
        self.0.put(block, None);
    }

    fn evict(&mut self) -> Option<Block> {
        self.0.target = self.0.target.min(self.0.resident() as f64);
        self.replace(false)
    }
}
