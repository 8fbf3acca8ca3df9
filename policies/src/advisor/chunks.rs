//! What the advisor knows of the cache, in aligned chunks of up to 64 pages.
//!
//! Only pages seen coming in for the target count as resident. Others may be charged to another
//! cgroup, where dropping them would cost a read and free nothing. A chunk whose pages have all
//! gone stays as a ghost, since the kernel's refault counters do not cover our drops.

use std::hash::BuildHasher;
use std::ops::{Index, IndexMut};

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use super::partition::PartitionId;
use crate::{FileId, PageRange, ProcessId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ChunkId(u32);

impl ChunkId {
    /// The heads of the two circular lists occupy the first two slots.
    const RESIDENT: Self = Self(0);
    const GHOSTS: Self = Self(1);
    pub const NONE: Self = Self::RESIDENT;
}

impl Default for ChunkId {
    fn default() -> Self {
        Self::NONE
    }
}

/// Each mask has a bit for each page.
#[derive(Clone, Debug, Default)]
pub struct Chunk {
    pub file: FileId,
    pub index: u64,
    resident: u64,
    /// Read in, and not yet referenced. These may still be in flight.
    pub unread: u64,
    /// Advised away, and not yet seen to go.
    pub dropping: u64,
    /// Asked for by us, and not yet referenced.
    pub prefetched: u64,
    /// Referenced during the latest visit of a loop.
    pub visited: u64,
    /// When anything last used it, and when a loop last did.
    pub last_use: u64,
    pub last_visit: u64,
    /// Tells its latest entry in its owner's queue from older ones.
    pub ticket: u32,
    /// The first chunk of the file that a loop went to next.
    pub successor: ChunkId,
    /// The process that last faulted on it, or zero.
    mapper: u32,
    /// When it was last written, in seconds plus one, or zero.
    pub written: u32,
    older: ChunkId,
    newer: ChunkId,
    /// The partitions that last used it, last looped over it, and last gave advice on it.
    pub owner: PartitionId,
    pub looper: PartitionId,
    pub adviser: PartitionId,
    /// Pages that others have referenced since a loop last came by, and the last of those others.
    pub other_user: PartitionId,
    pub other_uses: u8,
    /// How many times it has been come back to.
    pub returns: u8,
    /// The order of its largest folio. A folio can only be dropped whole.
    pub order: u8,
    /// It is used too often, or by too many, to be dropped behind a loop.
    pub shared: bool,
    pub fate: Fate,
}

/// How pages last left a chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fate {
    #[default]
    None,
    Reclaimed,
    Dropped,
    DroppedAsStale,
}

impl Chunk {
    pub fn resident(&self) -> u64 {
        self.resident
    }

    pub fn mapper(&self) -> Option<ProcessId> {
        (self.mapper != 0).then_some(ProcessId(self.mapper))
    }
}

pub struct Chunks {
    order: u8,
    limit: usize,
    slots: Vec<Chunk>,
    lookup: HashTable<ChunkId>,
    resident_pages: u64,
    mapped_pages: u64,
}

fn hash(file: FileId, index: u64) -> u64 {
    FixedState::default().hash_one((file, index))
}

impl Chunks {
    pub fn new(order: u8, limit: usize) -> Self {
        let head = |id| Chunk { older: id, newer: id, ..Chunk::default() };
        let slots = vec![head(ChunkId::RESIDENT), head(ChunkId::GHOSTS)];
        Self { order, limit, slots, lookup: HashTable::new(), resident_pages: 0, mapped_pages: 0 }
    }

    pub fn resident_pages(&self) -> u64 {
        self.resident_pages
    }

    /// Resident pages that have been mapped. They may be in use without raising any event.
    pub fn mapped_pages(&self) -> u64 {
        self.mapped_pages
    }

    /// The index of each chunk that `range` touches, with the pages of it that it covers.
    pub fn split(&self, range: PageRange) -> impl Iterator<Item = (u64, u64)> + use<> {
        range.groups(self.order)
    }

    /// The runs of pages that `mask` selects in a chunk.
    pub fn ranges(&self, id: ChunkId, mut mask: u64) -> impl Iterator<Item = PageRange> + use<> {
        let (file, base) = (self[id].file, self[id].index << self.order);
        std::iter::from_fn(move || {
            let from = (mask != 0).then(|| mask.trailing_zeros())?;
            let pages = (mask >> from).trailing_ones();
            mask &= !(u64::MAX >> (64 - pages) << from);
            Some(PageRange { file, first: base + u64::from(from), pages })
        })
    }

    /// The indices of the chunks that share a folio with this one, itself included.
    pub fn folio_mates(&self, id: ChunkId) -> std::ops::Range<u64> {
        let count = 1 << self[id].order.saturating_sub(self.order);
        let first = self[id].index & !(count - 1);
        first..first + count
    }

    pub fn find(&self, file: FileId, index: u64) -> Option<ChunkId> {
        let is_it = |&id: &ChunkId| self[id].file == file && self[id].index == index;
        self.lookup.find(hash(file, index), is_it).copied()
    }

    /// When the table is full, the oldest ghost makes way, or else the oldest resident chunk.
    /// `forgotten` is shown that chunk first.
    pub fn find_or_add(
        &mut self,
        file: FileId,
        index: u64,
        forgotten: impl FnOnce(&Chunk),
    ) -> ChunkId {
        if let Some(id) = self.find(file, index) {
            return id;
        }
        let id = if self.lookup.len() < self.limit {
            self.slots.push(Chunk::default());
            ChunkId(self.slots.len() as u32 - 1)
        } else {
            let id = self.first_of(ChunkId::GHOSTS).unwrap_or(self[ChunkId::RESIDENT].newer);
            forgotten(&self[id]);
            self.set_resident(id, 0);
            self.unlink(id);
            let old = hash(self[id].file, self[id].index);
            if let Ok(entry) = self.lookup.find_entry(old, |&other| other == id) {
                entry.remove();
            }
            id
        };
        self[id] = Chunk { file, index, ..Chunk::default() };
        self.link(id, ChunkId::GHOSTS);
        let slots = &self.slots;
        let rehash = |id: &ChunkId| hash(slots[id.0 as usize].file, slots[id.0 as usize].index);
        self.lookup.insert_unique(hash(file, index), id, rehash);
        id
    }

    pub fn set_resident(&mut self, id: ChunkId, mask: u64) {
        let before = std::mem::replace(&mut self[id].resident, mask);
        let change = i64::from(mask.count_ones()) - i64::from(before.count_ones());
        self.resident_pages = self.resident_pages.wrapping_add_signed(change);
        if self[id].mapper != 0 {
            self.mapped_pages = self.mapped_pages.wrapping_add_signed(change);
        }
        if (before == 0) != (mask == 0) {
            self.refresh(id);
        }
        if mask == 0 {
            let chunk = &mut self[id];
            (chunk.mapper, chunk.written, chunk.order) = (0, 0, 0);
        }
    }

    pub fn set_mapper(&mut self, id: ChunkId, process: ProcessId) {
        // Zero stands for no process, and a simulated trace may use it for its only one.
        if std::mem::replace(&mut self[id].mapper, process.0.max(1)) == 0 {
            self.mapped_pages += u64::from(self[id].resident.count_ones());
        }
    }

    /// Makes a chunk the newest of the resident ones, or of the ghosts.
    pub fn refresh(&mut self, id: ChunkId) {
        self.unlink(id);
        self.link(id, if self[id].resident == 0 { ChunkId::GHOSTS } else { ChunkId::RESIDENT });
    }

    pub fn oldest_resident(&self) -> Option<ChunkId> {
        self.first_of(ChunkId::RESIDENT)
    }

    /// Oldest first.
    pub fn residents(&self) -> impl Iterator<Item = ChunkId> {
        let next = |&id: &ChunkId| Some(self[id].newer).filter(|&next| next != ChunkId::RESIDENT);
        std::iter::successors(self.oldest_resident(), next)
    }

    fn first_of(&self, list: ChunkId) -> Option<ChunkId> {
        Some(self[list].newer).filter(|&first| first != list)
    }

    fn unlink(&mut self, id: ChunkId) {
        let Chunk { older, newer, .. } = self[id];
        self[older].newer = newer;
        self[newer].older = older;
    }

    fn link(&mut self, id: ChunkId, list: ChunkId) {
        let last = std::mem::replace(&mut self[list].older, id);
        self[last].newer = id;
        (self[id].older, self[id].newer) = (last, list);
    }
}

impl Index<ChunkId> for Chunks {
    type Output = Chunk;

    fn index(&self, id: ChunkId) -> &Chunk {
        &self.slots[id.0 as usize]
    }
}

impl IndexMut<ChunkId> for Chunks {
    fn index_mut(&mut self, id: ChunkId) -> &mut Chunk {
        &mut self.slots[id.0 as usize]
    }
}
