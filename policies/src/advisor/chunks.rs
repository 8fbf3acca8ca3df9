//! What the advisor knows of the cache, in aligned chunks of up to 64 pages.
//!
//! Only pages seen coming in for the target count as resident. Others may be charged to another
//! cgroup, where dropping them would cost a read and free nothing.

use std::collections::BTreeSet;
use std::hash::BuildHasher;

use derive_more::{Deref, DerefMut};
use foldhash::fast::FixedState;
use hashbrown::HashTable;
use index_vec::IndexVec;

use super::ids::{ChunkId, Class, Kind, PartitionId};
use crate::{FileId, PageRange, ProcessId};

/// A stamp is a time, above this many bits that order the events within it.
const ORDER_BITS: u32 = 16;

/// When something happened, and its order among all that did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stamp(u64);

impl Stamp {
    /// The last stamp of a time.
    pub fn end_of(time: u64) -> Self {
        Self(((time + 1) << ORDER_BITS) - 1)
    }

    pub fn time(self) -> u64 {
        self.0 >> ORDER_BITS
    }
}

/// A chunk as a queue gives it.
pub type Queued = (Stamp, ChunkId);

/// Each mask has a bit for each page.
#[derive(Clone, Debug, Default)]
pub struct Chunk {
    pub file: FileId,
    pub index: u64,
    resident: u64,
    /// Read in, and not yet referenced. These may still be in flight.
    pub unread: u64,
    /// Referenced since one was last referenced twice, and when the others were.
    pub fresh: u64,
    pub earlier: Stamp,
    /// Chosen to go. Each goes once the rest of its folio has been chosen too.
    pub released: u64,
    /// Advised away, and not yet seen to go.
    pub dropping: u64,
    /// For its used pages, and for its unread ones. The stamp is zero while they are in no queue.
    entries: [(Class, Stamp); 2],
    /// How many pages its user had referenced when it was last here.
    pub progress: u32,
    /// The pages that have ever been used, and whether its latest use was only of such pages.
    pub used: u64,
    pub has_returned: bool,
    /// The process that last faulted on it.
    pub mapper: Option<ProcessId>,
    /// Until when it may be dirty, in seconds; and until when another process may be using it.
    pub dirty_until: u32,
    pub foreign_until: u64,
    /// The partition whose advice last touched it.
    pub adviser: PartitionId,
    /// How many times it has been come back to.
    pub returns: u8,
    /// The order of its largest folio.
    pub order: u8,
    /// A rule excluded a use of it. This holds until it has left the cache and come in afresh.
    pub is_excluded: bool,
}

impl Chunk {
    pub fn resident(&self) -> u64 {
        self.resident
    }

    pub fn pages(&self, kind: Kind) -> u64 {
        if kind == Kind::Used { self.resident & !self.unread } else { self.unread }
    }

    /// The queues that it is in, and its stamp in each.
    pub fn entries(&self) -> impl Iterator<Item = (Class, Stamp)> + use<> {
        self.entries.into_iter().filter(|&(_, stamp)| stamp != Stamp::default())
    }

    pub fn stamp(&self, kind: Kind) -> Stamp {
        self.entries[kind as usize].1
    }
}

#[derive(Default, Deref, DerefMut)]
pub struct Chunks {
    order: u8,
    limit: usize,
    #[deref]
    #[deref_mut]
    slots: IndexVec<ChunkId, Chunk>,
    lookup: HashTable<ChunkId>,
    /// Every entry, in order. This is most of the cost of a miss, so it is kept only for advice.
    queues: Option<BTreeSet<(Class, Stamp, ChunkId)>>,
    latest: Stamp,
    /// Where the search for a slot to use again has got to.
    hand: usize,
}

fn hash(file: FileId, index: u64) -> u64 {
    FixedState::default().hash_one((file, index))
}

pub fn pages_in(mask: u64) -> u64 {
    mask.count_ones().into()
}

impl Chunks {
    pub fn new(order: u8, limit: usize) -> Self {
        Self { order, limit, ..Self::default() }
    }

    /// Sizes the table to a cache: a chunk for every two pages keeps it under 3% of that memory.
    pub fn fit(&mut self, pages: u64, most: usize) {
        if self.order > 0 {
            self.limit = ((pages / 2).min(most as u64) as usize).max(self.slots.len()).max(1);
        }
    }

    /// The runs of pages that `mask` selects in a chunk.
    pub fn ranges(&self, id: ChunkId, mask: u64) -> impl Iterator<Item = PageRange> + use<> {
        PageRange::runs(self[id].file, self[id].index << self.order, mask)
    }

    /// The chunks that share a folio with this one, itself included.
    pub fn sharing_folio(&self, id: ChunkId) -> impl Iterator<Item = ChunkId> {
        let count = 1 << self[id].order.saturating_sub(self.order);
        let first = self[id].index & !(count - 1);
        (first..first + count).filter_map(move |index| self.find(self[id].file, index))
    }

    pub fn find(&self, file: FileId, index: u64) -> Option<ChunkId> {
        let is_it = |&id: &ChunkId| self[id].file == file && self[id].index == index;
        self.lookup.find(hash(file, index), is_it).copied()
    }

    /// The chunk that holds a page, and the page's bit.
    pub fn find_page(&self, file: FileId, page: u64) -> Option<(&Chunk, u64)> {
        Some((&self[self.find(file, page >> self.order)?], 1 << (page % (1 << self.order))))
    }

    /// A full table forgets a chunk, an empty one if it can. The pages of a forgotten chunk stay
    /// cached, so a cache too large for the table is still steered by its newest pages.
    pub fn find_or_add(&mut self, file: FileId, index: u64) -> ChunkId {
        if let Some(id) = self.find(file, index) {
            return id;
        }
        let (length, has_room) = (self.slots.len(), self.slots.len() < self.limit);
        // Doubling would overshoot the limit.
        if has_room && length == self.slots.raw.capacity() {
            self.slots.raw.reserve_exact(length.clamp(1, self.limit - length));
        }
        let id = if has_room { self.slots.push(Chunk::default()) } else { self.vacate() };
        self[id] = Chunk { file, index, ..Chunk::default() };
        let rehash = |&id: &ChunkId| hash(self.slots[id].file, self.slots[id].index);
        self.lookup.insert_unique(hash(file, index), id, rehash);
        id
    }

    fn vacate(&mut self) -> ChunkId {
        let mut next = (1..=8).map(|step| (self.hand + step) % self.limit);
        self.hand = next
            .find(|&slot| self.slots[slot].resident == 0)
            .unwrap_or((self.hand + 1) % self.limit);
        let id = ChunkId::new(self.hand);
        self.remove_pages(id, u64::MAX);
        let old = hash(self[id].file, self[id].index);
        if let Ok(entry) = self.lookup.find_entry(old, |&other| other == id) {
            entry.remove();
        }
        id
    }

    /// Adds pages that are not resident, as unread.
    pub fn add_pages(&mut self, id: ChunkId, mask: u64, order: u8) {
        let chunk = &mut self.slots[id];
        chunk.resident |= mask;
        chunk.unread |= mask;
        chunk.order = chunk.order.max(order);
    }

    /// Takes out whichever of these pages are resident.
    pub fn remove_pages(&mut self, id: ChunkId, mask: u64) {
        let chunk = &mut self.slots[id];
        let left = !(mask & chunk.resident);
        let Chunk { resident, unread, fresh, released, dropping, .. } = chunk;
        for pages in [resident, unread, fresh, released, dropping] {
            *pages &= left;
        }
        if chunk.resident == 0 {
            (chunk.mapper, chunk.order, chunk.dirty_until) = (None, 0, 0);
            self.dequeue(id, Kind::Used);
        }
        if self[id].unread == 0 {
            self.dequeue(id, Kind::Unread);
        }
    }

    /// A stamp later than all before it.
    pub fn stamp(&mut self, now: u64) -> Stamp {
        self.latest = Stamp((self.latest.0 + 1).max(now << ORDER_BITS));
        self.latest
    }

    /// Puts a chunk in a class's queue, in place of any other of that kind. With a zero stamp, in none.
    pub fn enqueue(&mut self, id: ChunkId, class: Class, stamp: Stamp) {
        let old = std::mem::replace(&mut self[id].entries[class.kind as usize], (class, stamp));
        if let Some(queues) = &mut self.queues {
            if old.1 != Stamp::default() {
                queues.remove(&(old.0, old.1, id));
            }
            queues.extend((stamp != Stamp::default()).then_some((class, stamp, id)));
        }
    }

    pub fn dequeue(&mut self, id: ChunkId, kind: Kind) {
        self.enqueue(id, Class { kind, ..Class::default() }, Stamp::default());
    }

    pub fn has_queues(&self) -> bool {
        self.queues.is_some()
    }

    /// Puts the entries in order, and keeps them so until [`Self::close_queues`].
    pub fn open_queues(&mut self) {
        let keys = |(id, chunk): (ChunkId, &Chunk)| {
            chunk.entries().map(move |(class, stamp)| (class, stamp, id))
        };
        self.queues = Some(self.slots.iter_enumerated().flat_map(keys).collect());
    }

    pub fn close_queues(&mut self) {
        self.queues = None;
    }

    /// The chunks of a class up to a time, oldest first. There are none while the queues are closed.
    pub fn queue(&self, class: Class, time: u64) -> impl DoubleEndedIterator<Item = Queued> {
        self.between(class, Stamp::default(), Stamp::end_of(time))
    }

    /// The part of [`Self::queue`] that is stamped later than `after`, up to `newest`.
    pub fn between(
        &self,
        class: Class,
        after: Stamp,
        newest: Stamp,
    ) -> impl DoubleEndedIterator<Item = Queued> {
        let end_of = |stamp| (class, stamp, ChunkId::new(self.limit));
        let range = end_of(after)..=end_of(newest.max(after));
        let entries = self.queues.as_ref().map(|queues| queues.range(range)).unwrap_or_default();
        entries.map(|&(_, stamp, id)| (stamp, id))
    }

    /// Takes back the drops that have not been seen to happen.
    pub fn forget_advice(&mut self) {
        self.slots.iter_mut().for_each(|chunk| chunk.dropping = 0);
    }

    /// Passes the chunks of forgotten partitions to the default one.
    pub fn pass_to_default(&mut self, is_forgotten: impl Fn(PartitionId) -> bool) {
        let partition = PartitionId::DEFAULT;
        for id in self.slots.indices() {
            for (class, stamp) in self[id].entries().filter(|(it, _)| is_forgotten(it.partition)) {
                self.enqueue(id, Class { partition, ..class }, stamp);
            }
            if is_forgotten(self[id].adviser) {
                self[id].adviser = partition;
            }
        }
    }
}
