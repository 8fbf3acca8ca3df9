//! Foreseeing a reader that takes equal steps through a file.

use super::Advisor;
use super::partition::PartitionId;
use crate::{PageRange, Pattern};

/// How many equal steps make a stride.
const STRIDE_STEPS: u32 = 4;

#[derive(Debug, Default)]
pub struct Stride {
    /// The latest miss, or use of a prefetched page.
    last: PageRange,
    length: i64,
    steps: u32,
    /// How many strides past `last` have been asked for.
    ahead: u64,
}

impl Stride {
    pub fn holds(&self) -> bool {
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
        let strides = step.checked_div(self.length).filter(|&n| n > 0 && n * self.length == step);
        match strides {
            Some(strides) if is_stride && (strides == 1 || self.holds()) => {
                self.steps = self.steps.saturating_add(1);
                self.ahead = self.ahead.saturating_sub(strides as u64);
            }
            _ => (self.length, self.steps, self.ahead) = (step, 0, 0),
        }
    }
}

impl Advisor {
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
}
