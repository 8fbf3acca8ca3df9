//! Settling whose verdicts call for advice, and saying why.

use super::ids::{Class, Kind, PartitionId};
use super::types::{Policy, Reason};
use super::victims::Choice;
use super::{Advisor, NOTABLE_SHARE};
use crate::Pattern;

impl Advisor {
    /// Settles who drives advice, and whether worth or age chooses the victims.
    pub(super) fn choose_drivers(&mut self) {
        let reused = [false, true].map(|idle| self.reused_pages(idle));
        self.choose_writers(reused[1]);
        let is_rereading = self.self_check.is_rereading(self.now);
        let drives = |&id: &PartitionId| {
            (self.pressure.is_on || self.goes_before_reclaim(id)) && self.drives(id, reused)
        };
        let mut drivers = Vec::from_iter(self.partitions.ids().filter(drives));
        drivers.sort();
        let is_betting = drivers.iter().any(|&id| is_rereading || self.needs_no_rereads(id));
        if is_betting {
            self.bettors.clone_from(&drivers);
        }
        // A bet can leave the kernel's lists in a state from which they are slow to recover.
        if self.self_check.misses_needlessly() && !self.bettors.is_empty() {
            self.to_undo = self.capacity();
        }
        self.ranking.choice = match self.to_undo {
            _ if is_betting || !self.pressure.is_on => Choice::ByWorth,
            _ if !drivers.is_empty() => Choice::ByAge,
            0 => Choice::ByWorth,
            // The verdict may only be wavering.
            _ if is_rereading && !self.is_kernel_misled() => Choice::ByWorth,
            _ => Choice::Undo,
        };
        let sweeps = |&id: &PartitionId| {
            is_betting && self.pressure.is_on && self.partitions[id].sweeps_mapping()
        };
        self.ranking.sweeps = self.partitions.ids().filter(sweeps).collect();
        self.ranking.sweeps.sort();
        (self.ranking.drivers, self.ranking.is_rereading) = (drivers, is_rereading);
    }

    pub(super) fn may_drive(&self, id: PartitionId) -> bool {
        let (partition, capacity) = (&self.partitions[id], self.capacity());
        partition.may_drive() && self.now - partition.last_use <= capacity.saturating_mul(2)
    }

    /// Reclaim would begin with the older pages that the rule is there to spare.
    fn goes_before_reclaim(&self, id: PartitionId) -> bool {
        self.partitions[id].rule == Some(Policy::DropFirst)
            && self.pressure.room.free < self.capacity() / 2
    }

    fn drives(&self, id: PartitionId, reused: [u64; 2]) -> bool {
        let (partition, capacity) = (&self.partitions[id], self.capacity());
        let is_allowed =
            self.may_drive(id) && (!self.is_cautious() || partition.pattern == Pattern::Loop);
        is_allowed
            && match partition.policy {
                _ if partition.rule.is_some() => true,
                _ if self.is_withdrawn(id) => false,
                _ if self.needs_no_rereads(id) => true,
                Some(Policy::Mru) => {
                    partition.is_starving(capacity) && self.self_check.is_rereading(self.now)
                }
                // It is not a scan that has ended that takes the room, but the writers.
                _ if !self.ranking.writers.is_empty()
                    && self.now - partition.last_use > capacity / NOTABLE_SHARE =>
                {
                    false
                }
                // A scan that has outgrown the cache cannot be the first pass of a loop that fits.
                _ => reused[usize::from(partition.footprint > capacity)] > capacity / NOTABLE_SHARE,
            }
    }

    fn is_withdrawn(&self, id: PartitionId) -> bool {
        let may_start = self.self_check.may_start(self.now, self.capacity());
        self.partitions[id].withdrawal.holds(self.now)
            || (self.ranking.drivers.is_empty() && !may_start)
    }

    /// Whether it has a reason for advice that comes before any re-reading.
    fn needs_no_rereads(&self, id: PartitionId) -> bool {
        let partition = &self.partitions[id];
        partition.rule.is_some()
            || partition.is_known_to_starve()
            || self.is_scattered_first_pass(id)
    }

    /// By the time that such a loop shows, reclaim would have left its file in pieces. It must about
    /// fill the cache by itself, and seldom come back to a page.
    fn is_scattered_first_pass(&self, id: PartitionId) -> bool {
        let (partition, capacity) = (&self.partitions[id], self.capacity());
        let reuse = self.samples.reuse.get(&Class::used(id));
        self.now < partition.presumed_until
            && partition.latest.range.pages >= 8
            && partition.is_scattered(capacity)
            && partition.footprint > capacity - capacity / 8
            && reuse.is_some_and(|it| it.returns() < it.pages() / 8.0)
    }

    /// About how many pages are being used again and again. `with_idle` adds those that were, and
    /// that the kernel alone would keep active.
    fn reused_pages(&self, with_idle: bool) -> u64 {
        let used = self.samples.reuse.iter().filter(|(class, reuse)| {
            let is_kept = with_idle && reuse.active_less_inactive > 0;
            class.kind == Kind::Used && (is_kept || reuse.latest.expects(0, self.now))
        });
        let samples: f32 = used.map(|(_, reuse)| reuse.returns().min(reuse.pages())).sum();
        samples as u64 * self.samples.scale()
    }

    pub(super) fn explain(&self, id: PartitionId) -> (Option<Policy>, Reason) {
        let (partition, is_engaged) = (&self.partitions[id], self.is_engaged);
        let drives = is_engaged && self.ranking.drivers.contains(&id);
        let reuse = self.samples.reuse.get(&Class::used(id));
        let rescans =
            partition.is_starving(self.capacity()) && reuse.is_some_and(|it| it.returns() >= 1.0);
        let is_dropped_from =
            is_engaged && partition.outcome.dropped > 0 && partition.rule.is_none();
        let (policy, reason) = match (partition.policy.filter(|_| drives), partition.pattern) {
            (Some(rule), _) if partition.rule.is_some() => (rule, Reason::Rule),
            (Some(_), _) if partition.is_known_to_starve() => (Policy::Mru, Reason::Remembered),
            (Some(_), Pattern::Loop) => (Policy::Mru, Reason::LoopTooLarge),
            (Some(Policy::DropFirst), _) if rescans => (Policy::Mru, Reason::Rescans),
            (Some(_), _) if self.is_scattered_first_pass(id) => (Policy::Mru, Reason::FirstPass),
            (Some(Policy::Mru), Pattern::Unknown) => (Policy::Mru, Reason::ProcessLoops),
            (Some(Policy::Mru), _) => (Policy::Mru, Reason::FirstPass),
            (Some(policy), _) => (policy, Reason::OthersNeedRoom),
            _ if self.ranking.writers.contains(&id) => (Policy::DropFirst, Reason::OthersNeedRoom),
            _ if is_dropped_from && self.ranking.choice == Choice::Undo => {
                (Policy::Lru, Reason::MovedOn)
            }
            _ if is_dropped_from => {
                let is_skewed = partition.policy == Some(Policy::Lfu);
                (if is_skewed { Policy::Lfu } else { Policy::Lru }, Reason::OthersNeedRoom)
            }
            _ => (Policy::None, partition.reason_for_none()),
        };
        let is_withdrawn = partition.policy.is_some() && self.is_withdrawn(id);
        let reason = match reason {
            _ if partition.rule == Some(Policy::None) => Reason::Rule,
            _ if !self.pressure.is_on && !drives => Reason::NoPressure,
            _ if self.is_cautious() => Reason::Cautious,
            _ if is_withdrawn && !drives => Reason::Withdrawn,
            reason => reason,
        };
        (Some(policy).filter(|&it| it != Policy::None), reason)
    }
}
