//! A verdict on the code that reads, for files that are each used too briefly to be judged.

use super::forecast::Costs;
use super::{MISSES_TO_JUDGE, Period};

#[derive(Default)]
pub struct Context {
    /// Whether its latest reference was a fault, if it has been seen to make one.
    pub is_mapped: Option<bool>,
    /// Its counts on files whose readahead is on.
    pub(super) period: Period,
    /// While its files are to have readahead off: the pages that it read for each one used.
    pub waste: Option<f64>,
    /// The costs of the files that have followed that verdict.
    pub costs: Costs,
    /// Changes that have failed in a row, and the chances to let pass because of them.
    failures: u32,
    pause: u32,
}

impl Context {
    pub fn judge(&mut self, capacity: u64) {
        if self.costs.favour_readahead() {
            *self = Self { is_mapped: self.is_mapped, ..Self::default() };
        }
        // Up to a cacheful of unused pages may only be waiting for their turn. More were evicted.
        let has_evicted = self.period.unused > capacity.min(i64::MAX as u64) as i64;
        if self.period.misses >= MISSES_TO_JUDGE && (has_evicted || self.period.read / 4 > capacity)
        {
            let period = std::mem::take(&mut self.period);
            if has_evicted && period.is_wasteful(self.is_mapped == Some(true)) {
                self.waste = Some(period.amplification());
            }
        }
    }

    /// The waste, if another file is to follow the verdict now.
    pub fn offer(&mut self) -> Option<f64> {
        self.pause = self.pause.saturating_sub(1);
        self.waste.filter(|_| self.pause == 0)
    }

    /// Files that are closed before they can be changed are tried ever less often.
    pub fn settle(&mut self, is_off: bool) {
        self.failures = if is_off { 0 } else { self.failures.saturating_add(1) };
        self.pause = if is_off { 0 } else { self.pause.saturating_add(self.failures) };
    }
}
