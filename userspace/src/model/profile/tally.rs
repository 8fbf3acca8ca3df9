//! What follows from a tally, and how much a row deserves its place in a table.

use std::time::Duration;

use ampd_policies::{Access, Reference};

pub use crate::events::Tally;

/// A page from disk matters as much as this many references.
const DISK_READ_WEIGHT: f64 = 16.0;
/// A row that has been idle for this long has lost half of its significance.
const HALF_IDLE_SECONDS: f64 = 10.0;

impl Tally {
    pub(super) fn of_reference(reference: &Reference) -> Self {
        let references = reference.weight.into();
        let [writes, faults] = [Access::Write, Access::Mapped]
            .map(|it| if reference.access == it { references } else { 0 });
        Self { references, writes, faults, ..Self::default() }
    }

    /// From an older recording, this has only the waits for reads.
    pub fn seconds_stalled(self) -> f64 {
        self.micros_stalled as f64 / 1e6
    }

    /// The share of pages used that needed no disk read. Readahead counts against it. A write
    /// needs no read whether its page is cached or not, so it is neither a hit nor a miss.
    pub fn hit_ratio(self) -> Option<f64> {
        let used = self.references.checked_sub(self.writes).filter(|&used| used > 0)?;
        Some(1.0 - self.pages_read.max(self.pages_unpacked).min(used) as f64 / used as f64)
    }

    pub fn is_zero(self) -> bool {
        self == Self::default()
    }

    /// Whether it has at least `1 / divisor` of the stalls, disk reads or references of `whole`.
    pub fn is_share_of(self, whole: Self, divisor: u64) -> bool {
        let [own, all] = [self, whole].map(|it| <[u64; 3]>::from(it.rank()));
        own.into_iter().zip(all).any(|(own, all)| own > 0 && own >= all / divisor)
    }

    /// Orders rows by time stalled, then by disk reads, then by references.
    pub fn rank(self) -> (u64, u64, u64) {
        (self.micros_stalled, self.pages_read, self.references)
    }

    /// The counts as one number. A microsecond of a stall that has no pages counts as a reference.
    pub(super) fn cost(self) -> f64 {
        self.references as f64
            + self.micros_stalled.saturating_sub(self.micros_waited) as f64
            + DISK_READ_WEIGHT * self.pages_read as f64
    }

    /// The least significant rows are evicted first. Idleness counts, or nothing new could stay.
    pub(super) fn significance(self, idle_seconds: u32) -> f64 {
        (1.0 + self.cost()) / (1.0 + f64::from(idle_seconds) / HALF_IDLE_SECONDS)
    }

    /// The counts for each second of `interval`, rounded up so that a trickle shows.
    pub fn per_second(self, interval: Duration) -> Self {
        let seconds = interval.as_secs_f64().max(1e-3);
        self.map(|count| (count as f64 / seconds).ceil() as u64)
    }
}

/// A tally, with its rate over the last whole interval.
#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    pub total: Tally,
    pub rate: Tally,
    /// The second in which it was created or last counted.
    pub last_used: u32,
    at_last_tick: Tally,
}

impl Meter {
    pub fn starting(second: u32) -> Self {
        Self { last_used: second, ..Self::default() }
    }

    pub fn add(&mut self, tally: Tally, second: u32) {
        self.total += tally;
        self.last_used = second;
    }

    /// Takes back what was counted earlier, and so leaves the present rate alone.
    pub fn remove(&mut self, tally: Tally) {
        self.total = self.total - tally;
        self.at_last_tick = self.at_last_tick - tally;
    }

    /// Ends an interval, and says whether the rate changed.
    pub fn tick(&mut self, interval: Duration) -> bool {
        let rate = (self.total - self.at_last_tick).per_second(interval);
        self.at_last_tick = self.total;
        std::mem::replace(&mut self.rate, rate) != rate
    }
}

/// The keys of the least significant quarter of a full table.
pub(super) fn least_quarter<K: Ord>(rows: impl Iterator<Item = (f64, K)>) -> Vec<K> {
    let mut rows: Vec<_> = rows.collect();
    let quarter = rows.len().div_ceil(4);
    if quarter < rows.len() {
        rows.select_nth_unstable_by(quarter, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    }
    rows.into_iter().take(quarter).map(|(_, key)| key).collect()
}
