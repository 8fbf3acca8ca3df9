//! Prefetching what kernel readahead cannot foresee: a [`super::stride`] or a [`super::route`].
//!
//! Anemone showed that blind prefetch does harm. So a prediction must have come true several times
//! before it is acted on, unused pages count against a budget, and waste ends it.

use super::Advisor;
use super::chunks::pages_in;
use super::gate::Gate;
use super::ids::{ChunkId, PartitionId};
use super::stride::Stride;
use super::types::Policy;
use crate::{PageRange, Pattern};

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

    /// Follows a miss, or a use of prefetched pages, with the next few at the same stride.
    pub(super) fn follow_stride(&mut self, id: PartitionId, range: PageRange) {
        let partition = &mut self.partitions[id];
        partition.stride.step(range);
        let is_foreseeable = matches!(partition.pattern, Pattern::Loop | Pattern::Sequential);
        if !is_foreseeable || !partition.stride.holds() {
            return;
        }
        let Stride { length, steps, ahead, .. } = partition.stride;
        // The longer a stride has held, the further it is trusted.
        let trusted = 2 * u64::from(steps);
        // At most an eighth of the budget in calls, and half of it in pages.
        let reach = trusted.min(self.config.prefetch_budget / 2 / u64::from(range.pages).max(4));
        for strides in ahead + 1..=reach {
            let offset = length.checked_mul(strides as i64);
            let first = offset.and_then(|offset| range.first.checked_add_signed(offset));
            if !first.is_some_and(|first| self.prefetch(id, PageRange { first, ..range })) {
                return;
            }
            self.partitions[id].stride.ahead = strides;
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
        if !is_allowed || is_losing || pending > budget.min(self.capacity() / 16) {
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
