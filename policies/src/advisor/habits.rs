//! What an advisor passes on to the next run's, so that a known context has advice from its first
//! pass. It stands in for evidence only until there is some.

use super::Advisor;
use super::ids::{Class, PartitionId};
use super::types::Habit;
use crate::{ContextId, Pattern};

impl Advisor {
    /// What has been learnt of each context that is large enough to matter.
    pub fn habits(&self) -> impl Iterator<Item = (ContextId, Habit)> {
        self.partitions.ids().filter_map(|id| {
            let partition = &self.partitions[id];
            let reuse = self.samples.reuse.get(&Class::used(id));
            let habit = partition.habit.unwrap_or(Habit {
                pattern: partition.pattern,
                footprint: partition.footprint,
                was_starving: partition.has_starved,
                is_scattered: partition.is_scattered(self.capacity()),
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
        let reuse = self.samples.reuse.entry(Class::used(id)).or_default();
        for age in habit.reuse_times.into_iter().filter(|&age| age > 0) {
            reuse.note_return(age.into());
        }
    }
}
