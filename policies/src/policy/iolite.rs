//! IO-Lite's unified cache (Pai, Druschel and Zwaenepoel, OSDI 1999).
//!
//! One entry serves every reader, writer and mapper of a page. The victim is the oldest entry that
//! nothing else holds, and failing that the oldest. The cache has no size of its own: each miss
//! adds an entry, and it gives one up when more than half of the pages that the VM system has
//! chosen since the last eviction held file data.
//!
//! The modelled VM chooses a random frame, and pages it out if it is anonymous. A process holds the
//! page that it last read or wrote until its next reference, and a mapped page until eviction.

use std::collections::BTreeSet;

use fastrand::Rng;
use smart_default::SmartDefault;

use super::Cache;
use super::list::Table;
use crate::request::{Block, Request};
use crate::{Access, Map, ProcessId};

/// What an application's policy knows of an entry.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// The time of its last reference.
    pub last_use: u64,
    /// Its references since it was cached.
    pub uses: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct Entry {
    usage: Usage,
    /// The processes whose last reference was to this page.
    holders: u32,
    mapped: bool,
}

/// The unified cache, and the VM system with which it shares memory.
#[derive(Clone, Debug, SmartDefault)]
pub struct IoLite {
    frames: usize,
    anonymous_frames: usize,
    anonymous_faults: u32,
    #[default(_code = "|usage| usage.last_use")]
    rank: fn(Usage) -> u64,
    clock: u64,
    entries: Table<Entry>,
    /// Held or not, rank, and block: the next victim comes first.
    order: BTreeSet<(bool, u64, Block)>,
    in_hand: Map<ProcessId, Block>,
    /// File pages chosen since the last eviction, less anonymous ones.
    file_lead: i64,
    chosen: u64,
    files_chosen: u64,
    #[default(Rng::with_seed(0))]
    rng: Rng,
}

impl IoLite {
    /// An empty memory, in which `anonymous_faults` other pages are wanted at each reference.
    pub fn new(frames: usize, anonymous_faults: u32, seed: u64) -> Self {
        let (frames, rng) = (frames.max(1), Rng::with_seed(seed));
        Self { frames, anonymous_faults, rng, ..Self::default() }
    }

    /// The same under an application's own policy: the entry of lowest `rank` goes first.
    pub fn with_policy(self, rank: fn(Usage) -> u64) -> Self {
        Self { rank, ..self }
    }

    /// The share of the VM system's choices that held file data.
    pub fn file_share(&self) -> f64 {
        self.files_chosen as f64 / self.chosen.max(1) as f64
    }

    fn free_a_frame(&mut self) {
        while self.order.len() + self.anonymous_frames >= self.frames {
            self.chosen += 1;
            if self.rng.usize(..self.frames) < self.anonymous_frames {
                self.anonymous_frames -= 1;
                self.file_lead -= 1;
                continue;
            }
            self.files_chosen += 1;
            self.file_lead += 1;
            if self.file_lead > 0
                && let Some((.., victim)) = self.order.pop_first()
            {
                let entry = self.entries.entry(victim);
                *entry = Entry { holders: entry.holders, ..Entry::default() };
                self.file_lead = 0;
            }
        }
    }

    /// Changes an entry, and keeps its place in the order up to date.
    fn update(&mut self, block: Block, change: impl FnOnce(&mut Entry)) {
        let key =
            |entry: &Entry| (entry.mapped || entry.holders > 0, (self.rank)(entry.usage), block);
        let entry = self.entries.entry(block);
        if entry.usage.uses > 0 {
            self.order.remove(&key(entry));
        }
        change(entry);
        if entry.usage.uses > 0 {
            self.order.insert(key(entry));
        }
    }
}

impl Cache for IoLite {
    fn access(&mut self, &Request { block, process, access, .. }: &Request) -> u64 {
        if let Some(released) = self.in_hand.insert(process, block) {
            self.update(released, |entry| entry.holders -= 1);
        }
        let missed = self.entries.entry(block).usage.uses == 0;
        if missed {
            self.free_a_frame();
        }
        self.clock += 1;
        let last_use = self.clock;
        self.update(block, |entry| {
            entry.usage = Usage { last_use, uses: entry.usage.uses + 1 };
            entry.holders += 1;
            entry.mapped |= access == Access::Mapped;
        });
        for _ in 0..self.anonymous_faults {
            self.free_a_frame();
            self.anonymous_frames += 1;
        }
        missed.into()
    }

    fn resident(&self) -> usize {
        self.order.len()
    }
}
