//! Prefetching what kernel readahead cannot foresee: a [`super::stride`] or a [`super::route`].
//!
//! Anemone showed that blind prefetch does harm. So a prediction must have come true several times
//! before it is acted on, unused pages count against a budget, and waste ends it.

use super::Advisor;
use super::chunks::{ChunkId, pages_in};
use super::gate::Gate;
use super::partition::PartitionId;
use super::types::Policy;
use crate::PageRange;

/// Pages to prefetch, unless the reader gets to them before the next advice.
#[derive(Default)]
pub struct Requests {
    queued: Vec<(ChunkId, u64)>,
    pages: u64,
    /// The time of the latest.
    pub latest: Option<u64>,
}

impl Advisor {
    /// Whether readers' progress is urgent, since they could overtake the prefetched pages.
    pub fn is_prefetching(&self) -> bool {
        self.requests.latest.is_some_and(|at| self.now - at < 2 * self.config.prefetch_budget)
    }

    pub(super) fn send_prefetches(&mut self, gate: &mut Gate) {
        self.requests.pages = 0;
        for (id, mask) in self.requests.queued.drain(..) {
            let chunk = &self.chunks[id];
            gate.prefetch(&self.chunks, id, mask & chunk.prefetched & !chunk.resident());
        }
    }

    /// Asks for whichever of these pages are absent. Returns false if no more may be asked for.
    pub(super) fn prefetch(&mut self, id: PartitionId, range: PageRange) -> bool {
        let (partition, budget) = (&self.partitions[id], self.config.prefetch_budget);
        let outcome = partition.outcome;
        let is_losing = outcome.prefetches_wasted > outcome.prefetches_used / 16 + budget / 4;
        let pending = self.chunks.unused_prefetches + self.requests.pages + u64::from(range.pages);
        let is_allowed =
            self.pressure.is_on && !self.is_cautious() && partition.rule != Some(Policy::None);
        if !is_allowed || is_losing || pending > budget.min(self.pressure.room.capacity / 16) {
            return false;
        }
        for (index, mask) in range.groups(self.config.chunk_order) {
            let found = self.chunks.find_or_add(range.file, index);
            let chunk = &mut self.chunks[found];
            let absent = mask & !chunk.resident() & !chunk.prefetched;
            if absent != 0 {
                chunk.prefetched |= absent;
                chunk.adviser = id;
                self.requests.pages += pages_in(absent);
                self.requests.queued.push((found, absent));
            }
        }
        self.requests.latest = Some(self.now);
        true
    }
}
