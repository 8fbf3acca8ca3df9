//! Keeping ampd's cost within its budget, by two means in turn.
//!
//! | file | gives up |
//! |---|---|
//! | `governor`, `lanes` | References outside a sample of pages, for each cgroup. |
//! | `allowance` | All but counts, if the user has set a hard bound. |

mod allowance;
mod governor;
mod lanes;

use std::time::{Duration, Instant};

use ampd_ebpf::{LANES, lane_of};
use ampd_policies::{FileId, ProcessId, Sampling};

use self::allowance::Allowance;
use self::lanes::{Lanes, Loads};
use crate::effects::{Effects, Part};
use crate::events::{CgroupId, Event, Health};
use crate::model::profile::Profile;
use crate::probes::Order;
use crate::support::resource_use::processor_time;

/// Just after a burst, there is too little to judge a rate by.
const LEAST_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Terms {
    /// The share of one core, or None to see every reference.
    pub share: Option<f64>,
    /// Whether it also bounds the cost of misses and advice.
    pub is_hard: bool,
}

pub struct Budget {
    lanes: Lanes,
    /// What the probes have been told.
    samplings: [Sampling; LANES],
    /// The work since the time of the last decision.
    loads: Loads,
    last_governed: Duration,
    /// What the next use of pages has cost besides itself: a file's name, and a copy of its stack.
    extras: (Option<FileId>, bool),
    allowance: Option<Allowance>,
}

impl Budget {
    pub fn new(Terms { share, is_hard }: Terms) -> Self {
        let (lanes, (loads, last_governed, extras)) = (Lanes::new(share), Default::default());
        let allowance = share
            .filter(|_| is_hard)
            .map(|it| Allowance::new(it, Instant::now(), processor_time()));
        Self { samplings: lanes.samplings(), lanes, loads, last_governed, extras, allowance }
    }

    pub fn sampling_of(&self, cgroup: CgroupId) -> Sampling {
        self.samplings[lane_of(cgroup.0)]
    }

    /// Fills in the figures on cost.
    pub fn health(&self, rest: Health) -> Health {
        Health {
            sampling: self.lanes.coarsest(),
            overloaded: self.lanes.is_overloaded(),
            cpu: processor_time(),
            rested: self.allowance.as_ref().map_or(Duration::ZERO, |it| it.rested),
            ..rest
        }
    }

    fn govern(&mut self, now: Duration, effects: &mut Effects) {
        let interval = now - std::mem::replace(&mut self.last_governed, now);
        self.lanes.update(std::mem::take(&mut self.loads), interval);
        if std::mem::replace(&mut self.samplings, self.lanes.samplings()) != self.samplings {
            effects.orders.push(Order::Sample(self.samplings.into()));
        }
    }
}

impl Part for Budget {
    fn observe(&mut self, event: &Event, profile: &Profile, effects: &mut Effects) {
        let lane = |process: ProcessId| lane_of(profile.cgroup_of(process).unwrap_or_default().0);
        match *event {
            Event::Start(_) => effects.orders.push(Order::Sample(self.samplings.into())),
            Event::File { id, .. } => self.extras.0 = Some(id),
            Event::StackCopied => self.extras.1 = true,
            Event::Reference(ref it) | Event::Begun(ref it) => {
                let ((named, was_copied), lane) =
                    (std::mem::take(&mut self.extras), lane(it.process));
                if it.sampling >= self.samplings[lane] {
                    self.loads.of(lane).count(it, was_copied, named == Some(it.range.file));
                }
            }
            Event::Inserted(_) | Event::Progress(_) => self.extras = Default::default(),
            Event::Counted { process, tally, .. } => {
                self.loads.of(lane(process)).disk_pages += tally.pages_read
            }
            Event::Lost(events) => self.loads.events_lost += events,
            _ => {}
        }
    }

    fn act(&mut self, profile: &Profile, effects: &mut Effects) {
        if self.lanes.is_burst(&self.loads) {
            self.govern(profile.elapsed(), effects);
        }
    }

    fn tick(&mut self, profile: &Profile, effects: &mut Effects) {
        if profile.elapsed() >= self.last_governed + LEAST_INTERVAL {
            self.govern(profile.elapsed(), effects);
        }
        if let Some(allowance) = &mut self.allowance
            && allowance.update(Instant::now(), processor_time())
        {
            effects.orders.push(Order::Rest(allowance.is_resting));
            effects.events.push(Event::Resting(allowance.is_resting));
        }
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::Reference;

    use super::*;

    #[test]
    fn a_burst_coarsens_the_sample_at_once_unless_it_is_exact() {
        let sampled = Reference { sampling: 4.into(), weight: 16, ..Reference::default() };
        for (share, references, orders) in
            [(Some(0.01), 100, 0), (Some(0.01), 1000, 1), (None, 1000, 0)]
        {
            let mut budget = Budget::new(Terms { share, is_hard: false });
            let effects = Effects::of(&mut budget, vec![Event::Reference(sampled); references]);
            assert_eq!(effects.orders.len(), orders);
            assert_eq!(budget.sampling_of(CgroupId(0)) > 4.into(), orders > 0);
        }
    }
}
