//! The three partitions that UBM and PCC share, sized by marginal gain.
//!
//! Sequential blocks gain nothing, so they go first. A loop's block earns one hit a period, so the
//! loop with the longest period gives way, unless the other blocks' last few earn still less. A
//! ghost list measures what those earn.

use std::collections::BTreeSet;

use super::Cache;
use super::list::{Ghosts, Links, List};
use crate::Map;
use crate::request::{Block, Request};

/// What a detector makes of one reference.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Sequential,
    /// The period is in references.
    Loop {
        id: u64,
        period: u64,
    },
    Other,
}

pub trait Detector: Default + Send {
    fn classify(&mut self, request: &Request) -> Class;
}

#[derive(Clone, Copy, Debug, Default)]
struct Loop {
    blocks: List,
    period: u64,
}

#[derive(Clone, Debug, Default)]
pub struct MarginalCache<D> {
    detector: D,
    capacity: usize,
    resident: usize,
    links: Links<Option<Class>>,
    sequential: List,
    other: List,
    /// The loops that have blocks.
    loops: Map<u64, Loop>,
    by_period: BTreeSet<(u64, u64)>,
    ghosts: Ghosts,
    /// The recent share of references that hit a ghost.
    ghost_rate: f64,
}

impl<D: Detector> MarginalCache<D> {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, ghosts: Ghosts::new(capacity / 8), ..Self::default() }
    }

    fn victim(&self) -> Option<Block> {
        self.sequential.newest().or_else(|| {
            let Some(&(period, id)) = self.by_period.last() else { return self.other.oldest() };
            let other_earns_less =
                self.ghost_rate / (self.ghosts.size as f64) < 1.0 / period as f64;
            self.other.oldest().filter(|_| other_earns_less).or(self.loops[&id].blocks.newest())
        })
    }

    fn insert(&mut self, block: Block, class: Class) {
        let list = match class {
            Class::Sequential => &mut self.sequential,
            Class::Other => &mut self.other,
            Class::Loop { id, period } => {
                let entry = self.loops.entry(id).or_default();
                if entry.blocks.is_empty() || entry.period != period {
                    self.by_period.remove(&(std::mem::replace(&mut entry.period, period), id));
                    self.by_period.insert((period, id));
                }
                &mut entry.blocks
            }
        };
        self.links.push(list, block);
        self.links[block] = Some(class);
        self.resident += 1;
    }

    /// Takes a block out of the cache, and returns whether it was there.
    fn remove(&mut self, block: Block) -> bool {
        match self.links.entry(block).take() {
            None => return false,
            Some(Class::Sequential) => self.links.remove(&mut self.sequential, block),
            Some(Class::Other) => self.links.remove(&mut self.other, block),
            Some(Class::Loop { id, .. }) => {
                let entry = self.loops.entry(id).or_default();
                self.links.remove(&mut entry.blocks, block);
                if entry.blocks.is_empty() {
                    self.by_period.remove(&(entry.period, id));
                    self.loops.remove(&id);
                }
            }
        }
        self.resident -= 1;
        true
    }
}

impl<D: Detector> Cache for MarginalCache<D> {
    fn access(&mut self, request: &Request) -> u64 {
        let (block, class) = (request.block, self.detector.classify(request));
        let ghost_hit = f64::from(u8::from(self.ghosts.take(block)));
        // The floor keeps the rate clear of subnormal numbers, which are slow.
        self.ghost_rate += (ghost_hit.max(1e-30) - self.ghost_rate) / (4.0 * self.capacity as f64);
        let missed = !self.remove(block);
        if self.resident >= self.capacity
            && let Some(victim) = self.victim()
        {
            if self.links[victim] == Some(Class::Other) {
                self.ghosts.add(victim);
            }
            self.remove(victim);
        }
        self.insert(block, class);
        missed.into()
    }

    fn resident(&self) -> usize {
        self.resident
    }
}
