//! Foreseeing a reader that takes equal steps through a file.

use crate::PageRange;

/// How many equal steps make a stride.
const STRIDE_STEPS: u32 = 4;

#[derive(Debug, Default)]
pub struct Stride {
    /// The latest miss, or use of a prefetched page.
    last: PageRange,
    pub length: i64,
    pub steps: u32,
    /// How many strides past `last` have been asked for.
    pub ahead: u64,
}

impl Stride {
    pub fn holds(&self) -> bool {
        self.steps >= STRIDE_STEPS
    }

    pub fn step(&mut self, range: PageRange) {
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
