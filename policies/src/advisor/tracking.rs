//! Keeping the chunks and the sample in step with what happens to the cache.

use super::Advisor;
use super::chunks::pages_in;
use super::gate::WRITEBACK_SECONDS;
use super::ids::{ChunkId, Class, Kind, PartitionId};
use super::partition::Partition;
use super::types::{Policy, User};
use crate::detect::Verdict;
use crate::{Access, PageRange, Reference, Sampling};

impl Advisor {
    pub(super) fn partition_of(&mut self, User { context, rule }: User) -> PartitionId {
        if let Some(id) = self.partitions.find(context, rule) {
            return id;
        }
        if let Some(id) = self.partitions.add(context, rule) {
            self.apply_habit(id);
            return id;
        }
        let forgotten = self.partitions.forget_idle();
        let is_forgotten = |id| forgotten.binary_search(&id).is_ok();
        self.chunks.pass_to_default(is_forgotten);
        self.samples.pass_to_default(is_forgotten);
        (self.ranking, self.bettors) = Default::default();
        self.next_review = self.now;
        self.partition_of(User { context, rule })
    }

    pub(super) fn referenced(
        &mut self,
        reference: &Reference,
        rule: Option<Policy>,
        verdict: Option<Verdict>,
    ) {
        let (range, capacity) = (reference.range, self.capacity());
        let id = self.partition_of(User { context: reference.context, rule });
        self.pressure.calm += u64::from(reference.weight);
        if !self.is_engaged && reference.sampling != Sampling::EXACT {
            self.followed_since = self.now;
        }
        let partition = &mut self.partitions[id];
        let previous = partition.latest.range;
        partition.leaps.note(previous, reference, capacity);
        if self.is_engaged {
            let before = self.chunks.find_page(range.file, range.first.wrapping_sub(1));
            let skips_used = before.is_some_and(|(chunk, bit)| chunk.used & bit != 0);
            partition.leaps.note_step(previous, range, skips_used, capacity);
        }
        (partition.latest, partition.last_use) = (*reference, self.now);
        partition.progress = partition.progress.wrapping_add(range.pages);
        if let Some(verdict) = verdict {
            partition.references += u64::from(reference.weight);
            partition.recently_used += reference.weight as f32;
            let call = |it: &Partition| it.policy.filter(|_| it.may_drive());
            let before = call(partition);
            partition.classify(verdict, self.now, self.config.lag, capacity);
            if call(partition) != before {
                self.review_soon();
            }
        }
        for (index, mask) in range.groups(self.config.chunk_order) {
            // An exclusion and a write count even for pages that come in later.
            let chunk = match rule == Some(Policy::None) || reference.access == Access::Write {
                true => Some(self.chunks.find_or_add(range.file, index)),
                false => self.chunks.find(range.file, index),
            };
            chunk.into_iter().for_each(|chunk| self.use_pages(chunk, mask, id));
        }
        self.use_samples(range, reference.sampling, id);
    }

    pub(super) fn use_pages(&mut self, id: ChunkId, mask: u64, by: PartitionId) {
        let (partition, chunk) = (&self.partitions[by], &mut self.chunks[id]);
        // Unaligned reads share their first and last pages with their neighbours.
        let repeated = chunk.fresh & mask;
        if repeated == mask || pages_in(repeated) > 2 {
            chunk.earlier = chunk.stamp(Kind::Used);
            (chunk.fresh, chunk.returns) = (0, chunk.returns.saturating_add(1));
        }
        chunk.fresh |= mask & chunk.resident();
        (chunk.has_returned, chunk.used) = (chunk.used & mask == mask, chunk.used | mask);
        for pages in [&mut chunk.unread, &mut chunk.released, &mut chunk.dropping] {
            *pages &= !mask;
        }
        chunk.mapper = partition.mapper().or(chunk.mapper);
        chunk.is_excluded |= partition.rule == Some(Policy::None);
        if partition.latest.access == Access::Write {
            let seconds = self.pressure.room.seconds;
            let until = seconds.saturating_add(WRITEBACK_SECONDS);
            if std::mem::replace(&mut chunk.dirty_until, until) <= seconds {
                self.unsynced.add(chunk.file, id, self.config.max_chunks / 8);
            }
        }
        if chunk.unread == 0 {
            self.chunks.dequeue(id, Kind::Unread);
        }
        if self.chunks[id].resident() != 0 {
            self.chunks[id].progress = self.partitions[by].progress;
            self.enqueue(id, Kind::Used, by);
        }
    }

    fn enqueue(&mut self, id: ChunkId, kind: Kind, partition: PartitionId) {
        let stamp = self.chunks.stamp(self.now);
        self.chunks.enqueue(id, Class { partition, kind }, stamp);
        if self.chunks.has_queues() {
            self.note_place(id, partition);
        }
    }

    pub(super) fn open_queues(&mut self) {
        self.chunks.open_queues();
        for id in self.chunks.indices() {
            self.chunks[id].entries().for_each(|(class, _)| self.note_place(id, class.partition));
        }
    }

    fn note_place(&mut self, id: ChunkId, partition: PartitionId) {
        // A cache of single blocks has no readahead.
        let capacity = self.capacity();
        if self.config.chunk_order > 0 && self.partitions[partition].is_scattered(capacity) {
            if self.ranking.by_place.len() >= self.config.max_chunks {
                self.ranking.by_place.clear();
            }
            self.ranking.by_place.insert((self.chunks[id].file, self.chunks[id].index, id));
        }
    }

    /// Takes in a use by a process outside the target. Such pages stay while it goes on.
    pub(super) fn referenced_by_other(&mut self, range: PageRange) {
        let until = self.now.saturating_add(self.capacity().saturating_mul(2));
        for (index, _) in range.groups(self.config.chunk_order) {
            if let Some(id) = self.chunks.find(range.file, index) {
                self.chunks[id].foreign_until = until;
            }
        }
    }

    pub(super) fn inserted(&mut self, range: PageRange, order: u8, by: User) {
        let owner = self.partition_of(by);
        for (index, mask) in range.groups(self.config.chunk_order) {
            let id = self.chunks.find_or_add(range.file, index);
            self.insert_pages(id, mask, order, owner);
        }
        self.partitions[owner].inserted += u64::from(range.pages);
        self.partitions[owner].recently_inserted += range.pages as f32;
    }

    fn insert_pages(&mut self, id: ChunkId, mask: u64, order: u8, owner: PartitionId) {
        // These cannot have been cached, so their eviction was among lost events.
        self.remove_pages(id, mask);
        self.answer_spot_check(id, mask);
        let (chunk, partition) = (&mut self.chunks[id], &self.partitions[owner]);
        chunk.is_excluded =
            partition.rule == Some(Policy::None) || (chunk.is_excluded && chunk.resident() != 0);
        // One fault can map a whole folio, or several, with no further trace.
        chunk.mapper = partition.mapper().or(chunk.mapper);
        // A reference is reported as it starts, and some of its pages can come in after that.
        let latest = Some(partition.latest.range).filter(|range| range.file == chunk.file);
        let (index, is_mapped) = (chunk.index, chunk.mapper.is_some());
        let groups =
            latest.into_iter().flat_map(|range| range.groups(self.config.chunk_order).take(5));
        let used = mask & groups.filter(|group| group.0 == index).fold(0, |_, group| group.1);
        self.now += pages_in(mask);
        self.pressure.inserted += pages_in(mask);
        self.chunks.add_pages(id, mask, order);
        if used != self.chunks[id].unread {
            self.enqueue(id, Kind::Unread, owner);
        }
        if used != 0 {
            self.use_pages(id, used, owner);
        }
        let sampling = self.samples.prepare_for(Sampling::EXACT);
        for (page, hash) in self.chunks.ranges(id, mask).flat_map(|range| sampling.pages(range)) {
            let is_used = used >> (page % (1 << self.config.chunk_order)) & 1 == 1;
            self.read_in_sample(hash, owner, is_used, is_mapped);
        }
    }

    /// Takes in pages that left the cache, on our advice or not.
    pub(super) fn evicted(&mut self, range: PageRange) {
        let sampling = self.samples.sampling();
        for (page, hash) in sampling.pages(range) {
            let Some(sample) = self.samples.pages.get_mut(&hash) else { continue };
            let chunk = self.chunks.find_page(range.file, page);
            sample.was_dropped = chunk.is_some_and(|(chunk, bit)| chunk.dropping & bit != 0);
            // Where the table has forgotten a chunk, the sample still shows reclaim at work.
            if std::mem::take(&mut sample.is_resident) && chunk.is_none() {
                self.pressure.reclaimed += sampling.scale();
            }
        }
        for (index, mask) in range.groups(self.config.chunk_order) {
            let Some(id) = self.chunks.find(range.file, index) else { continue };
            let chunk = &self.chunks[id];
            let gone = mask & chunk.resident();
            self.partitions[chunk.adviser].outcome.dropped += pages_in(gone & chunk.dropping);
            self.pressure.reclaimed += pages_in(gone & !chunk.dropping);
            self.remove_pages(id, gone);
        }
    }

    fn remove_pages(&mut self, id: ChunkId, mask: u64) {
        if self.chunks[id].resident() & mask != 0 {
            self.chunks.remove_pages(id, mask);
        }
    }
}
