//! Measuring advice against the shadow LRU cache, and withdrawing it when it loses.

use super::Advisor;
use super::chunks::Fate;
use super::partition::PartitionId;
use super::types::Pin;
use crate::{Access, Reference};

/// Past gains excuse losses of up to this fraction of the cache.
const CREDIT_SHARE: u64 = 4;
/// Advice is withdrawn once it has lost this fraction of the cache, or this many samples.
const DEBT_SHARE: u64 = 64;
const DEBT_SAMPLES: u64 = 4;
/// LRU is at its best early in a reshuffled pass, so there the losses come before the gains.
const IRREGULAR_DEBT_SHARE: u64 = 12;

impl Advisor {
    pub(super) fn check_against_lru(&mut self, id: PartitionId, reference: &Reference) {
        let sampling = self.shadow.sampling_for(reference.sampling);
        let order = self.config.chunk_order;
        for (page, hash) in sampling.pages(reference.range) {
            let lru_hit = self.shadow.touch(hash);
            self.partitions[id].note_lru(!lru_hit, self.shadow.entries());
            if !self.has_dropped || reference.access == Access::Write {
                continue;
            }
            let Some(chunk) = self.chunks.find(reference.range.file, page >> order) else {
                continue;
            };
            let (chunk, bit) = (&self.chunks[chunk], 1 << (page & ((1 << order) - 1)));
            // Only while every reference is seen does an unread page mean a miss.
            let is_known = chunk.resident() & bit != 0 && self.is_engaged;
            let missed = chunk.unread & bit != 0;
            let was_dropped = matches!(chunk.fate, Fate::Dropped | Fate::DroppedAsStale);
            if is_known && !missed && !lru_hit {
                self.gain(id, sampling.scale(), reference.access);
            } else if is_known && missed && lru_hit && was_dropped {
                self.regret(id, chunk.adviser, sampling.scale());
            }
        }
    }

    /// A loop that stays mapped raises no event for its hits. It has each kept page once a period.
    pub(super) fn credit_mapped_loops(&mut self, elapsed: u64) {
        let mut loops = self.partitions.managed().iter().copied();
        let is_mapped_loop = |&id: &PartitionId| {
            let partition = &self.partitions[id];
            partition.mapper.is_some()
                && partition.policy == Some(Pin::Mru)
                && partition.tally.dropped > 0
        };
        if let Some(id) = loops.find(is_mapped_loop) {
            let partition = &mut self.partitions[id];
            let passes = (elapsed as f64 / partition.wait.max(1.0)).min(1.0);
            partition.tally.saved += (self.chunks.mapped_pages() as f64 * passes) as i64;
        }
    }

    fn gain(&mut self, id: PartitionId, pages: u64, access: Access) {
        if access != Access::Mapped {
            self.partitions[id].tally.saved += pages as i64;
        }
        let most = self.pressure.room.capacity / CREDIT_SHARE;
        self.balance = (self.balance + pages as i64).min(most as i64);
    }

    fn regret(&mut self, sufferer: PartitionId, adviser: PartitionId, pages: u64) {
        self.partitions[sufferer].tally.saved -= pages as i64;
        self.partitions[adviser].tally.regretted += pages;
        if self.partitions[adviser].policy.is_none() {
            // Its advice has stopped, and these are the last of its drops coming back.
            return;
        }
        self.partitions[adviser].recent_regret += pages;
        self.balance -= pages as i64;
        let capacity = self.pressure.room.capacity;
        let share =
            if self.partitions[adviser].is_irregular { IRREGULAR_DEBT_SHARE } else { DEBT_SHARE };
        if -self.balance <= (capacity / share).max(DEBT_SAMPLES * pages) as i64 {
            return;
        }
        self.balance = 0;
        let mut worst = (0, adviser);
        for index in 0..self.partitions.managed().len() {
            let id = self.partitions.managed()[index];
            let regret = std::mem::take(&mut self.partitions[id].recent_regret);
            if regret > worst.0 {
                worst = (regret, id);
            }
        }
        if self.partitions[worst.1].pin.is_none() {
            self.partitions[worst.1].withdraw(self.now, capacity);
            self.partitions.set_policy(worst.1, None);
        }
    }
}
