//! Choosing what to drop.
//!
//! AMP sizes partitions so that one more page would bring each the same number of hits. A page of
//! a loop brings one hit per period, so the page to give up is the one whose next use is furthest
//! off: the newest of the slowest loop. The default partition gives up its oldest page instead
//! once that has waited longer than the loop's would, and hits on its ghosts make it wait longer.

use super::chunks::{Chunk, ChunkId, Fate};
use super::partition::PartitionId;
use super::types::{Advice, Pin};
use super::{Advisor, pages_in};

/// A loop in a new order each pass can leave a page for two periods.
const LOOP_PATIENCE: f64 = 2.25;
/// The default partition's patience, in periods of the loop that competes with it.
pub const PATIENCE: std::ops::RangeInclusive<f64> = 1.25..=16.0;
/// The kernel writes a dirty page back within this many seconds, by default.
pub const WRITEBACK_SECONDS: u32 = 40;
/// The fraction of the cache kept free at the expense of pages pinned to go first.
const DISPOSAL_SHARE: u64 = 3;
/// LFU picks the least used among this many of its oldest chunks.
const LFU_CANDIDATES: usize = 64;
/// One call passes over at most this many stale chunks that cannot be dropped.
const MAX_SPARED: usize = 64;

#[derive(Clone, Copy)]
struct Candidate {
    partition: PartitionId,
    /// Its place in the partition's queue.
    position: usize,
    /// The time until its next use, as far as can be told.
    wait: f64,
}

impl Advisor {
    /// Advises dropping at least `wanted` pages, if that many may go, and returns how many.
    pub(super) fn drop_pages(&mut self, wanted: u64, advice: &mut Vec<Advice>) -> u64 {
        let (mut dropped, mut spared) = (0, 0);
        while dropped < wanted {
            let Some(best) = self.best_candidate() else { break };
            if spared < MAX_SPARED
                && let Some(stale) = self.stale_chunk(best)
            {
                let pages = self.drop_stale(stale, best.partition, advice);
                dropped += pages;
                spared += usize::from(pages == 0);
            } else if let Some(pages) = self.drop_furthest(best.partition, advice) {
                dropped += pages;
            } else if let Some(queued) =
                self.partitions[best.partition].behind.remove(best.position)
            {
                self.spare_frequent(best, queued.chunk);
                dropped += self.drop_behind(queued.chunk, best.partition, advice);
            }
        }
        dropped
    }

    /// Drops what a rule says to drop first, until plenty is free: that headroom costs nothing.
    pub(super) fn dispose(&mut self, advice: &mut Vec<Advice>) -> u64 {
        let room = self.pressure.room;
        let wanted = (room.capacity / DISPOSAL_SHARE).saturating_sub(room.free);
        let mut dropped = 0;
        for index in 0..self.partitions.managed().len() {
            let id = self.partitions.managed()[index];
            while dropped < wanted
                && self.partitions[id].pin == Some(Pin::DropFirst)
                && let Some(queued) = self.partitions[id].behind.pop_front()
            {
                if queued.is_current(&self.chunks) {
                    dropped += self.drop_behind(queued.chunk, id, advice);
                }
            }
        }
        dropped
    }

    fn best_candidate(&mut self) -> Option<Candidate> {
        let managed = self.partitions.managed().iter().map(|&id| &self.partitions[id]);
        let starving = managed.filter(|partition| partition.is_starving_loop());
        let gain = starving.map(|partition| partition.wait).fold(f64::INFINITY, f64::min);
        let mut best: Option<Candidate> = None;
        for index in 0..self.partitions.managed().len() {
            if let Some(candidate) = self.candidate(self.partitions.managed()[index])
                && self.is_worth_dropping(candidate, gain)
                && best.is_none_or(|best| candidate.wait > best.wait)
            {
                best = Some(candidate);
            }
        }
        best
    }

    /// The room that a drop makes goes to a loop that returns after `gain`. A page that is needed
    /// much sooner than that must stay, even if nothing else can go.
    fn is_worth_dropping(&self, candidate: Candidate, gain: f64) -> bool {
        let partition = &self.partitions[candidate.partition];
        partition.pin.is_some() || partition.is_starving_loop() || 2.0 * candidate.wait >= gain
    }

    fn candidate(&mut self, id: PartitionId) -> Option<Candidate> {
        let policy = self.policy_in_force(&self.partitions[id])?;
        let (chunks, now, partition) = (&self.chunks, self.now, &mut self.partitions[id]);
        let queue = &mut partition.behind;
        while queue.pop_back_if(|queued| !queued.is_current(chunks)).is_some() {}
        while queue.pop_front_if(|queued| !queued.is_current(chunks)).is_some() {}
        let newest = queue.back()?.chunk;
        let age = |chunk: ChunkId| now.saturating_sub(chunks[chunk].last_use) as f64;
        let (position, wait) = match policy {
            Pin::Mru => (queue.len() - 1, partition.wait - age(newest)),
            Pin::Lfu => {
                let oldest = queue.iter().enumerate().take(LFU_CANDIDATES);
                let current = oldest.filter(|(_, queued)| queued.is_current(chunks));
                let (position, rarest) =
                    current.min_by_key(|(_, queued)| chunks[queued.chunk].returns)?;
                (position, age(rarest.chunk) / f64::from(chunks[rarest.chunk].returns.max(1)))
            }
            // Oldest first, which spares a reader that trails this one, or its own second pass.
            _ => (0, f64::INFINITY),
        };
        Some(Candidate { partition: id, position, wait })
    }

    /// LFU sends the chunks that it passed over round again, and they lose a little standing.
    fn spare_frequent(&mut self, chosen: Candidate, victim: ChunkId) {
        let partition = &mut self.partitions[chosen.partition];
        if partition.policy == Some(Pin::Lfu) {
            let least = self.chunks[victim].returns;
            for queued in partition.behind.iter().take(chosen.position) {
                let returns = &mut self.chunks[queued.chunk].returns;
                *returns -= returns.saturating_sub(least) / 4;
            }
            partition.behind.rotate_left(chosen.position);
        }
    }

    /// The least recently used chunk, if it has waited longer than `candidate` would.
    fn stale_chunk(&self, candidate: Candidate) -> Option<ChunkId> {
        let rival = &self.partitions[candidate.partition];
        if rival.policy != Some(Pin::Mru) || self.is_cautious() {
            return None;
        }
        let id = self.chunks.oldest_resident()?;
        let owner = &self.partitions[self.chunks[id].owner];
        let mut limit = self.patience * rival.wait;
        // A page that the loop has missed on twice is a better bet than one from before its verdict
        // that it has not come back to.
        let has_come_back = self.chunks[rival.behind[candidate.position].chunk].fate != Fate::None;
        let is_outbid = has_come_back && self.chunks[id].looper == PartitionId::DEFAULT;
        if owner.policy == Some(Pin::Mru) && (!is_outbid || owner.ranked.is_some()) {
            // The measure of an irregular loop's period swings within each pass.
            let swing = if owner.ranked.is_some() { 1.5 } else { 1.0 };
            limit = limit.max(LOOP_PATIENCE * swing * owner.wait);
        }
        (self.now.saturating_sub(self.chunks[id].last_use) as f64 > limit).then_some(id)
    }

    fn drop_stale(&mut self, id: ChunkId, adviser: PartitionId, advice: &mut Vec<Advice>) -> u64 {
        let cutoff = self.now.saturating_sub(self.partitions[adviser].wait as u64);
        // A quiet mapped page may be in constant use. Only the kernel can tell.
        let is_stale = |chunk: &Chunk| chunk.last_use <= cutoff && chunk.mapper().is_none();
        let pages =
            self.drop_folios(id, u64::MAX, is_stale, (adviser, Fate::DroppedAsStale), advice);
        self.adjust_patience(-0.5 * pages as f64);
        self.chunks[id].last_use = self.now;
        self.chunks.refresh(id);
        pages
    }

    fn drop_behind(&mut self, id: ChunkId, adviser: PartitionId, advice: &mut Vec<Advice>) -> u64 {
        let chunk = &self.chunks[id];
        let spared = whole_folios(chunk.unread, chunk.order);
        let is_alone = self.chunks.folio_mates(id).count() == 1;
        // The rest of a large folio must have been used in this pass too.
        let cutoff = chunk.last_use.saturating_sub(self.partitions[adviser].wait as u64 / 2);
        let is_loop = self.partitions[adviser].policy == Some(Pin::Mru);
        let is_done = |chunk: &Chunk| {
            is_alone
                || (chunk.unread == 0 && !chunk.shared && (!is_loop || chunk.last_use >= cutoff))
        };
        self.drop_folios(id, !spared, is_done, (adviser, Fate::Dropped), advice)
    }

    /// Drops `mask` of a chunk and of those that share a folio with it, if all of them may go.
    pub(super) fn drop_folios(
        &mut self,
        id: ChunkId,
        mask: u64,
        may_go: impl Fn(&Chunk) -> bool,
        (adviser, fate): (PartitionId, Fate),
        advice: &mut Vec<Advice>,
    ) -> u64 {
        let (file, indices) = (self.chunks[id].file, self.chunks.folio_mates(id));
        let mates = indices.clone().filter_map(|index| self.chunks.find(file, index));
        let mut mapped_by = None;
        for mate in mates.map(|mate| &self.chunks[mate]).filter(|mate| mate.resident() != 0) {
            if !may_go(mate) || self.is_protected(mate) {
                return 0;
            }
            mapped_by = mapped_by.or(mate.mapper());
        }
        let mut dropped = 0;
        for index in indices {
            let Some(mate) = self.chunks.find(file, index) else { continue };
            let chunk = &mut self.chunks[mate];
            let going = chunk.resident() & !chunk.dropping & mask;
            if going != 0 {
                chunk.dropping |= going;
                (chunk.adviser, chunk.fate) = (adviser, fate);
                dropped += pages_in(going);
                let ranges = self.chunks.ranges(mate, going);
                advice.extend(ranges.map(|range| Advice::Drop { range, mapped_by }));
            }
        }
        dropped
    }

    fn is_protected(&self, chunk: &Chunk) -> bool {
        let is_dirty = chunk.written != 0
            && self.pressure.room.seconds < chunk.written.saturating_add(WRITEBACK_SECONDS);
        let is_excluded = self.partitions[chunk.owner].pin == Some(Pin::Exclude);
        is_dirty || is_excluded || chunk.prefetched & chunk.resident() != 0
    }

    /// Ghost hits raise the patience and stale drops lower it. It settles where half of the stale
    /// pages come back within a period, which is about what the loop gains by having them.
    pub(super) fn adjust_patience(&mut self, pages: f64) {
        let ghost_list = (self.pressure.room.capacity / 16).max(1) as f64;
        let patience = self.patience * (pages / ghost_list).exp();
        self.patience = patience.clamp(*PATIENCE.start(), *PATIENCE.end());
    }
}

/// Widens `mask` to whole folios of this order.
fn whole_folios(mask: u64, order: u8) -> u64 {
    let pages = 1u32 << order.min(6);
    let folio = u64::MAX >> (64 - pages);
    let folios = (0..64).step_by(pages as usize).map(|first| folio << first);
    if order == 0 { mask } else { folios.filter(|folio| mask & folio != 0).sum() }
}

/// Sorts drops and joins those that touch, since a folio goes only if one call covers it.
pub fn merge_drops(advice: &mut Vec<Advice>) {
    advice.sort_by_key(|advice| match advice {
        Advice::Drop { range, .. } => Some((range.file, range.first)),
        Advice::Prefetch(_) => None,
    });
    advice.dedup_by(|next, last| match (next, last) {
        (Advice::Drop { range: next, mapped_by }, Advice::Drop { range, mapped_by: mapper })
            if next.file == range.file && next.first == range.end() && range.pages < 1 << 30 =>
        {
            range.pages += next.pages;
            *mapper = mapper.or(*mapped_by);
            true
        }
        _ => false,
    });
}
