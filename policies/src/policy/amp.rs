//! AMP (Zhou, von Behren and Brewer, USENIX 2005).
//!
//! Each looping context has an MRU partition, and all others share a default one. One more block
//! would bring the default partition `ghost hits / ghost size` more hits, and a loop `accesses /
//! loop size`. Each partition takes blocks from random others at a rate in proportion to that
//! gain, so sizes settle where the gains are equal.
//!
//! Both rates are in proportion to the ghost list's length, which thus sets only the size of the
//! steps. Ours shortens when the blocks that loops take are wanted back, and lengthens when not.

use fastrand::Rng;
use smart_default::SmartDefault;

use super::list::{Ghosts, Links, List};
use super::{Cache, Partition};
use crate::detect::AmpDetector;
use crate::request::{Block, Request};
use crate::{ContextId, Map, Pattern};

/// The ghost list's first, shortest and longest lengths are the cache's size divided by these.
const GHOST_DIVISORS: [usize; 3] = [32, 512, 4];
const MIN_GHOSTS: usize = 4;

/// Where a block is, with the index of the context that put it there.
#[derive(Clone, Copy, Debug, Default)]
enum Place {
    #[default]
    Absent,
    Default(u32),
    Loop(u32),
}

#[derive(Clone, Debug, Default)]
struct Context {
    detector: AmpDetector,
    partition: List,
    /// The blocks that this loop may take from others.
    credit: f64,
    /// Whether it is among the `donors`.
    listed: bool,
}

/// An adaptive multi-policy cache, whose default partition is a `D`.
#[derive(Clone, Debug, SmartDefault)]
pub(super) struct Amp<D: Partition> {
    capacity: usize,
    resident: usize,
    links: Links<Place>,
    default: D,
    ghosts: Ghosts,
    /// The blocks that loops have taken, and the ghost hits, since the ghost list was last sized.
    taken: f64,
    ghost_hits: f64,
    indices: Map<ContextId, u32>,
    contexts: Vec<Context>,
    /// Every context whose partition has blocks, and some whose partition has since emptied.
    donors: Vec<u32>,
    #[default(Rng::with_seed(0))]
    rng: Rng,
}

impl<D: Partition> Amp<D> {
    pub fn new(default: D, capacity: usize, seed: u64) -> Self {
        let ghosts = Ghosts::new((capacity / GHOST_DIVISORS[0]).max(MIN_GHOSTS));
        Self { capacity, default, ghosts, rng: Rng::with_seed(seed), ..Self::default() }
    }

    /// Shows a request to its context's detector, and returns where its block belongs.
    fn classify(&mut self, request: &Request) -> Place {
        let index = *self.indices.entry(request.context).or_insert_with(|| {
            self.contexts.push(Context::default());
            self.contexts.len() as u32 - 1
        });
        let context = &mut self.contexts[index as usize];
        context.detector.observe(&request.reference());
        if context.detector.pattern() != Pattern::Loop {
            return Place::Default(index);
        }
        let share_of_pass = 1.0 / context.detector.footprint().max(1) as f64;
        // A loop that fits earns without spending, so it may save only one pass's worth.
        let ghosts = self.ghosts.size as f64;
        context.credit = (context.credit + ghosts * share_of_pass).min(ghosts);
        Place::Loop(index)
    }

    /// Halves or doubles the ghost list, each time that loops have taken its length in blocks.
    fn size_ghosts(&mut self) {
        let size = self.ghosts.size as f64;
        self.taken += 1.0;
        if self.taken < size {
            return;
        }
        let wanted_back = self.ghost_hits / size;
        (self.taken, self.ghost_hits) = (0.0, 0.0);
        let factor = match wanted_back {
            0.5.. => 0.5,
            ..0.125 => 2.0,
            _ => 1.0,
        };
        let [_, shortest, longest] =
            GHOST_DIVISORS.map(|divisor| (self.capacity / divisor).max(MIN_GHOSTS));
        self.ghosts.size = ((size * factor) as usize).clamp(shortest, longest) as u64;
    }

    fn make_room(&mut self, place: Place, ghost_hit: bool) {
        let own = if let Place::Loop(index) = place { Some(index) } else { None };
        let grows = own.map_or(ghost_hit, |index| {
            let credit = &mut self.contexts[index as usize].credit;
            let earned = *credit >= 1.0;
            *credit -= f64::from(u8::from(earned));
            earned
        });
        self.ghost_hits += f64::from(u8::from(ghost_hit));
        if grows && own.is_some() {
            self.size_ghosts();
        }
        let victim = if grows {
            self.evict_from_other(own).or_else(|| self.evict_from(own))
        } else {
            self.evict_from(own).or_else(|| self.evict_from_other(own))
        };
        if let Some(victim) = victim {
            self.links[victim] = Place::Absent;
            self.resident -= 1;
        }
    }

    /// Evicts from a context's partition, or with `None` from the default one.
    fn evict_from(&mut self, partition: Option<u32>) -> Option<Block> {
        match partition {
            Some(index) => self.links.pop_newest(&mut self.contexts[index as usize].partition),
            None => self.default.evict().inspect(|&victim| self.ghosts.add(victim)),
        }
    }

    /// Evicts from a random partition that has blocks and is not `own`.
    fn evict_from_other(&mut self, own: Option<u32>) -> Option<Block> {
        let mut default_may_give = own.is_some();
        while self.donors.iter().any(|&donor| Some(donor) != own) {
            let pick = self.rng.usize(..self.donors.len() + usize::from(default_may_give));
            let donor = self.donors.get(pick).copied();
            if donor == own {
                continue;
            }
            match (self.evict_from(donor), donor) {
                (Some(victim), _) => return Some(victim),
                (None, None) => default_may_give = false,
                (None, Some(_)) => {
                    self.contexts[self.donors.swap_remove(pick) as usize].listed = false
                }
            }
        }
        own.and_then(|_| self.evict_from(None))
    }

    fn put(&mut self, block: Block, place: Place) {
        self.links[block] = place;
        let Place::Loop(index) = place else { return self.default.touch(block) };
        let context = &mut self.contexts[index as usize];
        self.links.push(&mut context.partition, block);
        if !std::mem::replace(&mut context.listed, true) {
            self.donors.push(index);
        }
    }
}

impl<D: Partition> Cache for Amp<D> {
    fn access(&mut self, request: &Request) -> u64 {
        let (block, wanted) = (request.block, self.classify(request));
        let found = *self.links.entry(block);
        match (found, wanted) {
            (Place::Absent, _) => {
                let ghost_hit = self.ghosts.take(block);
                if self.resident >= self.capacity {
                    self.make_room(wanted, ghost_hit);
                }
                self.resident += 1;
            }
            // MRU would evict at once a block that another context relies on.
            (Place::Default(user), Place::Loop(looper)) if user != looper => return 0,
            (Place::Default(_), Place::Loop(_)) => self.default.remove(block),
            (Place::Default(_), _) => {}
            (Place::Loop(owner), _) => {
                self.links.remove(&mut self.contexts[owner as usize].partition, block);
            }
        }
        self.put(block, wanted);
        matches!(found, Place::Absent).into()
    }

    fn resident(&self) -> usize {
        self.resident
    }
}
