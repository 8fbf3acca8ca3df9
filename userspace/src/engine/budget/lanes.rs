//! Sharing the budget among cgroups, so that a busy one does not coarsen the others' samples.

use std::time::Duration;

use ampd_ebpf::LANES;
use ampd_policies::{Map, Sampling};

use super::governor::{Governor, Load};

/// The work of one interval.
#[derive(Default)]
pub struct Loads {
    by_lane: Map<usize, Load>,
    pub events_lost: u64,
}

impl Loads {
    pub fn of(&mut self, lane: usize) -> &mut Load {
        self.by_lane.entry(lane).or_default()
    }
}

pub struct Lanes {
    /// The share of one processor. None means no sampling.
    budget: Option<f64>,
    /// For each lane that has had work.
    governors: Map<usize, Governor>,
    /// The costliest in the latest interval with any work. A loss may be counted after that.
    busiest: Option<usize>,
    /// Those that were counted before any work was.
    events_lost: u64,
}

impl Lanes {
    pub fn new(budget: Option<f64>) -> Self {
        Self { budget, governors: Map::default(), busiest: None, events_lost: 0 }
    }

    pub fn sampling(&self, lane: usize) -> Sampling {
        self.governors.get(&lane).unwrap_or(&Governor::new(self.budget)).sampling()
    }

    pub fn samplings(&self) -> [Sampling; LANES] {
        let mut all = [Governor::new(self.budget).sampling(); LANES];
        self.governors.iter().for_each(|(&lane, governor)| all[lane] = governor.sampling());
        all
    }

    pub fn coarsest(&self) -> Sampling {
        self.governors.values().map(Governor::sampling).max().unwrap_or_else(|| self.sampling(0))
    }

    pub fn is_overloaded(&self) -> bool {
        self.governors.values().any(Governor::is_overloaded)
    }

    /// Whether these loads call for an update now, however short their interval has been.
    pub fn is_burst(&self, loads: &Loads) -> bool {
        loads.by_lane.values().any(|&load| Governor::new(self.budget).is_burst(load))
    }

    /// Lost events are put down to the costliest lane.
    pub fn update(&mut self, mut loads: Loads, interval: Duration) {
        let Some(budget) = self.budget else { return };
        let costs = loads
            .by_lane
            .values()
            .map(|load| load.net_cost().div_duration_f64(interval.max(Duration::from_millis(1))));
        let allowed = fair_share(budget, costs.collect());
        let costliest = loads.by_lane.iter().max_by_key(|(_, load)| load.net_cost());
        self.busiest = costliest.map(|(&lane, _)| lane).or(self.busiest);
        self.events_lost += loads.events_lost;
        if let Some(lane) = self.busiest {
            loads.of(lane).events_lost = std::mem::take(&mut self.events_lost);
        }
        for &lane in loads.by_lane.keys() {
            self.governors.entry(lane).or_insert(Governor::new(self.budget));
        }
        for (lane, governor) in &mut self.governors {
            governor.allow(allowed);
            governor.update(loads.by_lane.get(lane).copied().unwrap_or_default(), interval);
        }
    }
}

/// The most that any one may have, once those that want less have had all that they want.
fn fair_share(mut budget: f64, mut wants: Vec<f64>) -> f64 {
    wants.sort_by(|a, b| b.total_cmp(a));
    while wants.len() > 1
        && let Some(&least) = wants.last().filter(|&&it| it < budget / wants.len() as f64)
    {
        budget -= least;
        wants.pop();
    }
    budget / wants.len().max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_busy_lane_leaves_a_quiet_one_its_fine_sample() {
        let mut lanes = Lanes::new(Some(0.01));
        for _ in 0..300 {
            let mut loads = Loads::default();
            for (lane, references) in [(1, 200_000), (2, 100)] {
                *loads.of(lane) = Load::of_references(references / lanes.sampling(lane).scale());
            }
            lanes.update(loads, Duration::from_millis(100));
        }
        assert_eq!(
            [lanes.sampling(1), lanes.sampling(2), lanes.coarsest()].map(Sampling::shift),
            [9, 0, 9]
        );
    }

    #[test]
    fn a_loss_coarsens_the_busiest_lane_whether_it_is_counted_before_the_work_or_after() {
        for is_early in [true, false] {
            let (mut lanes, mut work) = (Lanes::new(Some(0.01)), Loads::default());
            (*work.of(1), *work.of(2)) = (Load::of_references(100), Load::of_references(10));
            let loss = Loads { events_lost: 1, ..Loads::default() };
            for loads in if is_early { [loss, work] } else { [work, loss] } {
                lanes.update(loads, Duration::from_millis(100));
            }
            assert!(lanes.is_overloaded() && lanes.sampling(1) > lanes.sampling(2));
        }
    }

    #[test]
    fn what_the_modest_leave_is_split_evenly() {
        assert_eq!(fair_share(10.0, vec![50.0, 1.0, 20.0, 1.0]), 4.0);
        assert_eq!(fair_share(10.0, vec![1.0, 2.0]), 9.0);
        assert_eq!(fair_share(10.0, vec![]), 10.0);
    }
}
