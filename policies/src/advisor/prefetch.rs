//! Prefetching what kernel readahead cannot foresee: strides, and the next files of a loop.
//!
//! Anemone showed that blind prefetch does harm. So a prediction must have come true several times
//! before it is acted on, unused pages count against a budget, and waste ends it.

use super::Advisor;
use super::chunks::{ChunkId, pages_in};
use super::gate::Gate;
use super::partition::PartitionId;
use super::types::Policy;
use crate::{PageRange, Pattern};

/// How many equal steps make a stride.
const STRIDE_STEPS: u32 = 4;
/// The most files to stay ahead by. Each costs a lookup whenever the reader enters another.
const FILES_AHEAD: usize = 48;
/// The share of recent files that must have followed the same file as last time.
const MIN_ORDER_ACCURACY: f32 = 0.75;

#[derive(Debug, Default)]
pub struct Predictor {
    /// The latest miss, or use of a prefetched page.
    last: PageRange,
    stride: i64,
    steps: u32,
    /// How many strides past `last` have been asked for.
    ahead: u64,
    /// The first chunk of the file that it is in.
    file: Option<ChunkId>,
    order_accuracy: f32,
}

impl Predictor {
    pub fn is_striding(&self) -> bool {
        self.steps >= STRIDE_STEPS
    }

    fn step(&mut self, range: PageRange) {
        if range == self.last {
            return;
        }
        let last = std::mem::replace(&mut self.last, range);
        let step = range.first.wrapping_sub(last.first) as i64;
        let is_alike = range.file == last.file && range.pages == last.pages;
        // Readahead already follows a reader that goes straight on.
        let is_stride = is_alike && (step < 0 || step > 2 * i64::from(range.pages));
        // Cached pages on the way raise no miss, and so make a step of several strides.
        let strides = step.checked_div(self.stride).filter(|&n| n > 0 && n * self.stride == step);
        match strides {
            Some(strides) if is_stride && (strides == 1 || self.is_striding()) => {
                self.steps = self.steps.saturating_add(1);
                self.ahead = self.ahead.saturating_sub(strides as u64);
            }
            _ => (self.stride, self.steps, self.ahead) = (step, 0, 0),
        }
    }
}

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
        partition.predictor.step(range);
        let is_foreseeable = matches!(partition.pattern, Pattern::Loop | Pattern::Sequential);
        let Predictor { stride, ahead, .. } = partition.predictor;
        if !is_foreseeable || !partition.predictor.is_striding() {
            return;
        }
        // The longer a stride has held, the further it is trusted.
        let trusted = 2 * u64::from(partition.predictor.steps);
        // At most an eighth of the budget in calls, and half of it in pages.
        let reach = trusted.min(self.config.prefetch_budget / 2 / u64::from(range.pages).max(4));
        for strides in ahead + 1..=reach {
            let offset = stride.checked_mul(strides as i64);
            let first = offset.and_then(|offset| range.first.checked_add_signed(offset));
            if !first.is_some_and(|first| self.prefetch(id, PageRange { first, ..range })) {
                return;
            }
            self.partitions[id].predictor.ahead = strides;
        }
    }

    /// When a loop enters a file, asks for those that came next.
    pub(super) fn follow_files(&mut self, id: PartitionId, chunk: ChunkId) {
        let predictor = &mut self.partitions[id].predictor;
        if self.chunks[chunk].index != 0 || predictor.file == Some(chunk) {
            return;
        }
        let Some(previous) = predictor.file.replace(chunk) else { return };
        let foreseen = self.chunks[previous].successor.replace(chunk) == Some(chunk);
        predictor.order_accuracy +=
            (f32::from(u8::from(foreseen)) - predictor.order_accuracy) / 16.0;
        if predictor.order_accuracy < MIN_ORDER_ACCURACY {
            return;
        }
        let mut next = chunk;
        for _ in 0..FILES_AHEAD {
            match self.chunks[next].successor.filter(|&it| self.chunks[it].index == 0) {
                Some(successor) => next = successor,
                None => return,
            }
            let wanted = self.chunks[next].used & !self.chunks[next].resident();
            if !self.chunks.ranges(next, wanted).all(|range| self.prefetch(id, range)) {
                return;
            }
        }
    }

    /// Asks for whichever of these pages are absent. Returns false if no more may be asked for.
    fn prefetch(&mut self, id: PartitionId, range: PageRange) -> bool {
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
