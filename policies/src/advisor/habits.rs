//! What an advisor passes on to the next run's, so that a known context has advice from its first
//! pass. It stands in for evidence only until there is some.

use super::Advisor;
use super::partition::{Class, Kind, Partition, PartitionId};
use super::types::Habit;
use crate::detect::Verdict;
use crate::{ContextId, Pattern};

impl Advisor {
    /// What has been learnt of each context that is large enough to matter.
    pub fn habits(&self) -> impl Iterator<Item = (ContextId, Habit)> {
        self.partitions.ids().filter_map(|id| {
            let partition = &self.partitions[id];
            let reuse = self.samples.reuse.get(&Class { partition: id, kind: Kind::Used });
            let habit = partition.habit.unwrap_or(Habit {
                pattern: partition.pattern,
                footprint: partition.footprint,
                was_starving: partition.has_starved,
                is_scattered: partition.is_scattered(self.pressure.room.capacity),
                reuse_times: reuse.map(|it| it.quantiles()).unwrap_or_default(),
            });
            let matters = habit.pattern != Pattern::Unknown && habit.footprint >= self.config.lag;
            matters.then_some((partition.context, habit))
        })
    }

    /// Gives a new partition the habit of its context, if one was recalled.
    pub(super) fn apply_habit(&mut self, id: PartitionId) {
        let partition = &mut self.partitions[id];
        let Some(&habit) = self.recalled.get(&partition.context) else { return };
        partition.habit = Some(habit);
        if habit.is_scattered {
            partition.leaps.presume_scattered();
        }
        let reuse =
            self.samples.reuse.entry(Class { partition: id, kind: Kind::Used }).or_default();
        for age in habit.reuse_times.into_iter().filter(|&age| age > 0) {
            reuse.note_return(age.into());
        }
    }
}

impl Partition {
    /// The verdict to act on. A habit ends when the detector speaks against it, or has had two passes.
    pub(super) fn overrule(&mut self, fresh: Verdict) -> Verdict {
        let Some(habit) = self.habit else { return fresh };
        let passes = self.references as f64 / habit.footprint.max(1) as f64;
        let holds = match fresh.context {
            _ if passes > 2.0 => false,
            Pattern::Unknown => true,
            // So does any first pass look, and a reshuffled loop's second looks random at first.
            Pattern::Sequential => passes < 1.5,
            Pattern::Other => habit.pattern == Pattern::Loop && passes > 0.75,
            // Its verdict comes before the evidence that it is short of memory.
            pattern => pattern == habit.pattern && !self.has_starved,
        };
        self.habit = Some(habit).filter(|_| holds);
        let footprint = habit.footprint.max(fresh.footprint);
        if holds { Verdict { context: habit.pattern, footprint, ..fresh } } else { fresh }
    }

    /// Whether an earlier run found it to be a loop that is short of memory, as it may be now.
    pub(super) fn is_known_to_starve(&self) -> bool {
        self.habit.is_some_and(|habit| habit.was_starving && habit.pattern == Pattern::Loop)
    }
}
