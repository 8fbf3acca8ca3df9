//! Keeping ampd's cost within its budget, by three means in turn.
//!
//! | file | gives up |
//! |---|---|
//! | `governor`, `lanes` | References outside a sample of pages, for each cgroup. |
//! | `windows`, `spread` | Most of the time, while the target only reads what is cached. |
//! | `allowance` | All but counts, if the user has set a hard bound. |

mod allowance;
mod coverage;
mod governor;
mod lanes;
mod spread;
mod windows;

use std::time::{Duration, Instant};

use ampd_ebpf::lane_of;
use ampd_policies::Sampling;
use ampd_policies::detect::Classifier;

use self::allowance::Allowance;
use self::lanes::Lanes;
pub use self::lanes::Loads;
use self::windows::Windows;
use super::decoder::{Decoder, Observation};
use crate::events::{CgroupId, Health};
use crate::support::resource_use::processor_time;

/// Just after a burst, there is too little to judge a rate by.
const LEAST_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Terms {
    /// The share of one core, or None to see every reference.
    pub share: Option<f64>,
    /// Whether it also bounds the cost of misses and advice.
    pub is_hard: bool,
    pub allows_windows: bool,
}

pub struct Budget {
    lanes: Lanes,
    last_governed: Instant,
    windows: Windows,
    allowance: Option<Allowance>,
}

impl Budget {
    pub fn new(Terms { share, is_hard, allows_windows }: Terms) -> Self {
        let now = Instant::now();
        Self {
            lanes: Lanes::new(share),
            last_governed: now,
            windows: Windows::new(share.filter(|_| allows_windows)),
            allowance: share
                .filter(|_| is_hard)
                .map(|it| Allowance::new(it, now, processor_time())),
        }
    }

    /// The coarsest that any cgroup has.
    pub fn sampling(&self) -> Sampling {
        self.lanes.coarsest()
    }

    pub fn sampling_of(&self, cgroup: CgroupId) -> Sampling {
        self.lanes.sampling(lane_of(cgroup.0))
    }

    /// Tells the probes how to sample.
    pub fn steer(&self, decoder: &mut Decoder) {
        decoder.steering().set_sampling(self.lanes.samplings());
    }

    /// Takes in an observation, and scales it up if it came through a window.
    pub fn observe(&mut self, observation: &mut Observation, verdicts: &Classifier) {
        self.windows.observe(observation, verdicts);
    }

    /// How soon [`Self::advance`] must be called.
    pub fn time_left(&self) -> Duration {
        self.windows
            .due()
            .map_or(Duration::MAX, |due| due.saturating_duration_since(Instant::now()))
    }

    /// Acts on a burst, and opens or closes a window. Returns a note for the user if it cannot.
    pub fn advance(&mut self, decoder: &mut Decoder, verdicts: &Classifier) -> Option<String> {
        if self.lanes.is_burst(&decoder.loads) {
            self.govern(decoder);
        }
        let error = self.windows.advance(decoder, verdicts).err()?;
        Some(format!("Reads went unseen, as their probe could not be attached again: {error}."))
    }

    /// Returns true if a rest begins, and false if one ends.
    pub fn tick(&mut self, decoder: &mut Decoder) -> Option<bool> {
        if self.last_governed.elapsed() >= LEAST_INTERVAL {
            self.govern(decoder);
        }
        let allowance = self.allowance.as_mut()?;
        let is_resting =
            allowance.update(Instant::now(), processor_time()).then_some(allowance.is_resting)?;
        decoder.steering().set_resting(is_resting);
        Some(is_resting)
    }

    /// Fills in the figures on cost.
    pub fn health(&self, rest: Health) -> Health {
        Health {
            sampling: self.sampling(),
            overloaded: self.lanes.is_overloaded(),
            cpu: processor_time(),
            unwatched: self.windows.unwatched,
            rested: self.allowance.as_ref().map_or(Duration::ZERO, |it| it.rested),
            ..rest
        }
    }

    fn govern(&mut self, decoder: &mut Decoder) {
        let interval = std::mem::replace(&mut self.last_governed, Instant::now()).elapsed();
        self.lanes.update(std::mem::take(&mut decoder.loads), interval);
        self.steer(decoder);
    }
}
