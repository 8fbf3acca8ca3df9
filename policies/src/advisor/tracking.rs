//! Keeping the chunks in step with what happens to the cache.

use super::chunks::{ChunkId, Fate};
use super::partition::{PartitionId, Sizes};
use super::types::Pin;
use super::{Advisor, pages_in};
use crate::detect::Classifier;
use crate::{Access, ContextId, FileId, PageRange, Reference};

/// Pages that come round this many times faster than their loop are part of a hot set.
const HOT_RATIO: f64 = 4.0;
/// A chunk whose count of other uses has saturated is shared, however usual that is.
const MOST_USUAL: f64 = 220.0;

impl Advisor {
    /// Takes in a reference, after the classifier has, and after any insertion that it caused.
    /// It may be one that sampling skipped: see [`Self::needs_every_reference`].
    pub fn observe(&mut self, reference: &Reference, verdicts: &Classifier, pin: Option<Pin>) {
        self.now = verdicts.clock();
        let id = self.partitions.of(reference.context, pin);
        self.partitions[id].last_use = self.now;
        if reference.weight > 0 {
            let sizes = Sizes { least: self.config.lag, capacity: self.pressure.room.capacity };
            self.partitions.classify(id, reference, verdicts, sizes);
        }
        self.check_against_lru(id, reference);

        let policy = self.partitions[id].policy.filter(|_| reference.access != Access::Write);
        let range = reference.range;
        let passed = self.partitions[id].advance(reference);
        let sweeps =
            matches!(policy, Some(Pin::Mru | Pin::DropFirst)) && self.config.chunk_order > 0;
        let passed = self.chunks.split(passed).filter(|_| sweeps);
        let passed = passed.map(|(index, covered)| (index, 0, covered));
        let touched = self.chunks.split(range).map(|(index, mask)| (index, mask, mask));
        let mut used_prefetch = false;
        for (index, mask, covered) in passed.chain(touched) {
            let Some(chunk) = self.chunks.find(range.file, index) else { continue };
            // A loop's own first pass, from before its verdict, is not another's use.
            if policy == Some(Pin::Mru) && self.chunks[chunk].other_user == id {
                (self.chunks[chunk].other_uses, self.chunks[chunk].other_user) =
                    (0, PartitionId::DEFAULT);
            }
            used_prefetch |= self.use_pages(chunk, id, mask, covered, reference);
            if policy == Some(Pin::Mru) {
                self.visit(chunk, id, mask);
            } else if !self.note_other_use(chunk, id, mask) && policy.is_some() {
                self.enqueue(chunk, id);
            }
        }
        if used_prefetch {
            self.predict_stride(id, range);
        }
    }

    /// Takes in a reference by a process outside the target. Pages that it uses go last.
    pub fn observe_foreign(&mut self, range: PageRange, access: Access) {
        for (index, mask) in self.chunks.split(range) {
            let Some(id) = self.chunks.find(range.file, index) else { continue };
            self.note_use(id, PartitionId::DEFAULT, access);
            self.note_other_use(id, PartitionId::DEFAULT, mask);
            self.chunks[id].shared = true;
        }
    }

    /// Takes in single pages that entered the cache. See [`Self::inserted_folios`].
    pub fn inserted(&mut self, range: PageRange, context: Option<ContextId>) {
        self.inserted_folios(range, 0, context.map(|context| (context, None)));
    }

    /// Takes in pages that entered the cache in folios of `2^order`. Without a context they were
    /// read by another process: our prefetcher, or one whose pages are none of our business.
    pub fn inserted_folios(
        &mut self,
        range: PageRange,
        order: u8,
        by: Option<(ContextId, Option<Pin>)>,
    ) {
        let owner = by.map(|(context, pin)| self.partitions.of(context, pin));
        owner.inspect(|&owner| self.partitions[owner].inserted += u64::from(range.pages));
        // A cache of single blocks has no readahead to tell a scan by.
        if let Some(owner) = owner.filter(|_| self.config.chunk_order > 0) {
            let first = self.chunks.find(range.file, range.first >> self.config.chunk_order);
            let ghost = first.map(|id| &self.chunks[id]).filter(|chunk| chunk.fate != Fate::None);
            let partition = &mut self.partitions[owner];
            partition.note_miss(range, ghost.is_some());
            // Only the first of a chunk's pages to come back can tell how long it was away.
            if let Some(ghost) = ghost.filter(|chunk| chunk.resident() == 0) {
                partition.rescan.note_absence(self.now.saturating_sub(ghost.last_use));
            }
        }
        for (index, mut mask) in self.chunks.split(range) {
            let id = match owner {
                Some(_) => self.chunk(range.file, index),
                None => match self.chunks.find(range.file, index) {
                    Some(id) if self.chunks[id].prefetched & mask != 0 => id,
                    _ => continue,
                },
            };
            // These cannot have been cached, so their eviction was among lost events.
            self.remove_pages(id, mask);
            let chunk = &mut self.chunks[id];
            if owner.is_some() {
                chunk.prefetched &= !mask;
            } else {
                mask &= chunk.prefetched;
                self.unused_prefetches += pages_in(mask);
                self.partitions[chunk.adviser].tally.prefetched += pages_in(mask);
            }
            chunk.unread |= mask;
            chunk.order = chunk.order.max(order);
            chunk.owner = owner.unwrap_or(chunk.adviser);
            let (resident, last_use) =
                (chunk.resident() | mask, std::mem::replace(&mut chunk.last_use, self.now));
            self.note_return(id, mask, last_use);
            self.chunks.set_resident(id, resident);
            // One fault can map a whole folio, or several, with no further trace.
            if let Some(process) = self.partitions[self.chunks[id].owner].mapper {
                self.chunks.set_mapper(id, process);
            }
            self.chunks.refresh(id);
            self.rank(id, self.chunks[id].owner);
            self.pressure.note_inserted(pages_in(mask));
        }
        if let Some(owner) = owner {
            self.predict_stride(owner, range);
        }
    }

    /// Takes in that so many of the pages that a context brought in came from disk.
    pub fn note_disk_read(&mut self, context: ContextId, pin: Option<Pin>, pages: u32) {
        let id = self.partitions.of(context, pin);
        self.partitions[id].read_from_disk += u64::from(pages);
    }

    /// Takes in pages that left the cache, on our advice or not.
    pub fn evicted(&mut self, range: PageRange) {
        for (index, mask) in self.chunks.split(range) {
            let Some(id) = self.chunks.find(range.file, index) else { continue };
            let chunk = &mut self.chunks[id];
            let gone = mask & chunk.resident();
            self.partitions[chunk.adviser].tally.dropped += pages_in(gone & chunk.dropping);
            if gone & !chunk.dropping != 0 {
                self.pressure.note_reclaimed(pages_in(gone & !chunk.dropping));
                chunk.fate = Fate::Reclaimed;
            }
            self.remove_pages(id, gone);
        }
    }

    pub(super) fn chunk(&mut self, file: FileId, index: u64) -> ChunkId {
        self.chunks.find_or_add(file, index, |forgotten| {
            self.unused_prefetches -= pages_in(forgotten.prefetched & forgotten.resident());
        })
    }

    /// Counts these pages as wasted if we prefetched them and nothing has used them.
    fn write_off_prefetches(&mut self, id: ChunkId, mask: u64) {
        let chunk = &mut self.chunks[id];
        let wasted = mask & chunk.prefetched & chunk.resident();
        chunk.prefetched &= !wasted;
        self.unused_prefetches -= pages_in(wasted);
        self.partitions[chunk.adviser].tally.prefetches_wasted += pages_in(wasted);
    }

    fn remove_pages(&mut self, id: ChunkId, mask: u64) {
        if self.chunks[id].resident() & mask != 0 {
            self.write_off_prefetches(id, mask);
            let chunk = &mut self.chunks[id];
            chunk.unread &= !mask;
            chunk.dropping &= !mask;
            let left = chunk.resident() & !mask;
            self.chunks.set_resident(id, left);
        }
    }

    /// Learns from pages that are read in again: a hit in the ghost list.
    fn note_return(&mut self, id: ChunkId, mask: u64, last_use: u64) {
        let chunk = &self.chunks[id];
        let away = self.now.saturating_sub(last_use) as f64;
        let owner = &self.partitions[chunk.owner];
        match chunk.fate {
            Fate::DroppedAsStale if away < self.partitions[chunk.adviser].wait => {
                self.adjust_patience(pages_in(mask) as f64);
            }
            // The shadow cache sees too few of a mapped loop's pages to judge a return that is on time.
            Fate::Dropped if owner.mapper.is_some() && away * HOT_RATIO >= owner.wait => {
                self.chunks[id].fate = Fate::None;
            }
            Fate::Reclaimed if owner.returns_to_pages() => {
                self.rereads += pages_in(mask);
            }
            _ => {}
        }
    }

    /// Marks `mask` as referenced, and the rest of `covered` as passed over. Returns whether any
    /// had been prefetched.
    fn use_pages(
        &mut self,
        id: ChunkId,
        by: PartitionId,
        mask: u64,
        covered: u64,
        how: &Reference,
    ) -> bool {
        self.note_use(id, by, how.access);
        if how.access == Access::Mapped {
            self.chunks.set_mapper(id, how.process);
        }
        let chunk = &mut self.chunks[id];
        let prefetched = mask & chunk.prefetched & chunk.resident();
        chunk.prefetched &= !mask;
        chunk.unread &= !covered | chunk.prefetched;
        self.unused_prefetches -= pages_in(prefetched);
        self.partitions[chunk.adviser].tally.prefetches_used += pages_in(prefetched);
        prefetched != 0
    }

    fn note_use(&mut self, id: ChunkId, by: PartitionId, access: Access) {
        let is_queued_by =
            |owner| self.partitions[owner].policy.is_some() && access != Access::Write;
        let leaves_queue = self.chunks[id].owner != by || !is_queued_by(by);
        let chunk = &mut self.chunks[id];
        chunk.ticket = chunk.ticket.wrapping_add(leaves_queue.into());
        let away = self.now.saturating_sub(std::mem::replace(&mut chunk.last_use, self.now));
        if away > 2 << self.config.chunk_order {
            chunk.returns = chunk.returns.saturating_add(1);
            // Long after a drop that the kernel refused, the pages may be tried again.
            if away > self.pressure.room.capacity / 2 {
                chunk.dropping = 0;
            }
        }
        chunk.owner = by;
        if access == Access::Write {
            chunk.written = self.pressure.room.seconds.saturating_add(1);
        }
        self.chunks.refresh(id);
    }

    /// Counts a use by something other than a loop. Returns whether a loop has used the chunk too.
    fn note_other_use(&mut self, id: ChunkId, by: PartitionId, mask: u64) -> bool {
        let chunk = &mut self.chunks[id];
        chunk.other_user = by;
        chunk.other_uses = chunk.other_uses.saturating_add(mask.count_ones() as u8);
        chunk.looper != PartitionId::DEFAULT
    }

    /// A loop is in this chunk. Times its return, and queues the chunk unless others need it.
    fn visit(&mut self, id: ChunkId, by: PartitionId, mask: u64) {
        let chunk = &mut self.chunks[id];
        let away =
            self.now.saturating_sub(std::mem::replace(&mut chunk.last_visit, self.now)) as f64;
        let previous = std::mem::replace(&mut chunk.looper, by);
        let has_returned = chunk.visited & mask != 0;
        let wait = self.partitions[by].wait;
        if has_returned {
            let share = pages_in(mask) as f64 / (self.pressure.room.capacity / 4).max(64) as f64;
            let earlier = &mut self.partitions[previous];
            earlier.wait += (away - earlier.wait) * share.min(1.0);
            chunk.visited = 0;
        }
        if away * HOT_RATIO >= wait {
            let others = u64::from(std::mem::take(&mut chunk.other_uses));
            // If the target's other contexts use all of the loop alike, no part of it is special.
            let is_known = chunk.other_user != PartitionId::DEFAULT;
            let usual = if is_known { (2.0 * self.usual_other_uses).min(MOST_USUAL) } else { 0.0 };
            chunk.shared = others > pages_in(chunk.resident()) / 2 + usual as u64;
            let share = f64::from(1 << self.config.chunk_order)
                / self.pressure.room.capacity.max(64) as f64;
            self.usual_other_uses += (others as f64 - self.usual_other_uses) * share;
        } else if has_returned && previous == by {
            chunk.other_uses = chunk.other_uses.saturating_add(mask.count_ones() as u8);
            chunk.shared |= u64::from(chunk.other_uses) > pages_in(chunk.resident()) / 2;
        }
        chunk.visited |= mask;
        self.predict_files(by, id);
        self.rank(id, by);
        self.enqueue(id, by);
    }

    fn enqueue(&mut self, id: ChunkId, by: PartitionId) {
        let chunk = &mut self.chunks[id];
        if chunk.shared {
            chunk.ticket = chunk.ticket.wrapping_add(1);
            return;
        }
        let folio = if chunk.order > self.config.chunk_order { 1 << chunk.order } else { 0 };
        self.partitions[by].enqueue(&mut self.chunks, id, self.config.lag + folio);
    }
}
