//! Prefetching what kernel readahead cannot foresee: strides, and the next files of a loop.
//!
//! Anemone showed that blind prefetch does harm. So a prediction must have come true several times
//! before it is acted on, unused pages count against a budget, and waste ends it.

use super::chunks::ChunkId;
use super::partition::PartitionId;
use super::types::Pin;
use super::{Advisor, pages_in};
use crate::{PageRange, Pattern};

/// How many equal steps make a stride.
const STRIDE_STEPS: u32 = 4;
/// The most strides, or files, to stay ahead by.
const STRIDES_AHEAD: u64 = 256;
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
    file: ChunkId,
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

impl Advisor {
    /// Follows a miss, or a use of prefetched pages, with the next few at the same stride.
    pub(super) fn predict_stride(&mut self, id: PartitionId, range: PageRange) {
        let partition = &mut self.partitions[id];
        partition.predictor.step(range);
        let is_foreseeable = matches!(partition.pattern, Pattern::Loop | Pattern::Sequential);
        let Predictor { stride, ahead, .. } = partition.predictor;
        if !is_foreseeable || !partition.predictor.is_striding() {
            return;
        }
        // The longer a stride has held, the further it is trusted.
        let trusted = STRIDES_AHEAD.min(2 * u64::from(partition.predictor.steps));
        let reach = trusted.min(self.config.prefetch_budget / 2 / u64::from(range.pages));
        for strides in ahead + 1..=reach {
            let offset = stride.checked_mul(strides as i64);
            let first = offset.and_then(|offset| range.first.checked_add_signed(offset));
            if !first.is_some_and(|first| self.prefetch(id, PageRange { first, ..range })) {
                return;
            }
            self.partitions[id].predictor.ahead = strides;
        }
    }

    /// Notes that a loop is in this chunk, and on entering a file asks for those that came next.
    pub(super) fn predict_files(&mut self, id: PartitionId, chunk: ChunkId) {
        let predictor = &mut self.partitions[id].predictor;
        if self.chunks[chunk].index != 0 || predictor.file == chunk {
            return;
        }
        let previous = std::mem::replace(&mut predictor.file, chunk);
        let foreseen = std::mem::replace(&mut self.chunks[previous].successor, chunk) == chunk;
        predictor.order_accuracy +=
            (f32::from(u8::from(foreseen)) - predictor.order_accuracy) / 16.0;
        if predictor.order_accuracy < MIN_ORDER_ACCURACY {
            return;
        }
        let mut next = chunk;
        for _ in 0..FILES_AHEAD {
            next = self.chunks[next].successor;
            if next == ChunkId::NONE || self.chunks[next].index != 0 {
                return;
            }
            let wanted = self.chunks[next].visited & !self.chunks[next].resident();
            if !self.chunks.ranges(next, wanted).all(|range| self.prefetch(id, range)) {
                return;
            }
        }
    }

    /// Asks for whichever of these pages are absent. Returns false if no more may be asked for.
    fn prefetch(&mut self, id: PartitionId, range: PageRange) -> bool {
        let partition = &self.partitions[id];
        let tally = partition.tally;
        let is_losing =
            tally.prefetches_wasted > tally.prefetches_used / 16 + self.config.prefetch_budget / 4;
        let budget = self.config.prefetch_budget.min(self.pressure.room.capacity / 16);
        let fits =
            self.unused_prefetches + self.queued_prefetches + u64::from(range.pages) <= budget;
        let allowed =
            self.pressure.is_on() && !self.is_cautious() && partition.pin != Some(Pin::Exclude);
        if is_losing || !fits || !allowed {
            return false;
        }
        for (index, mask) in self.chunks.split(range) {
            let found = self.chunk(range.file, index);
            let chunk = &mut self.chunks[found];
            let absent = mask & !chunk.resident() & !chunk.prefetched;
            if absent != 0 {
                chunk.prefetched |= absent;
                chunk.adviser = id;
                self.queued_prefetches += pages_in(absent);
                self.prefetches.push((found, absent));
            }
        }
        self.last_prefetch = Some(self.now);
        true
    }
}
