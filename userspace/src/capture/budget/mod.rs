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

use ampd_ebpf::lane_of;
use ampd_policies::Sampling;

use self::allowance::Allowance;
use self::lanes::Lanes;
pub use self::lanes::Loads;
use super::decoder::Decoder;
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
}

pub struct Budget {
    lanes: Lanes,
    last_governed: Instant,
    allowance: Option<Allowance>,
}

impl Budget {
    pub fn new(Terms { share, is_hard }: Terms) -> Self {
        let now = Instant::now();
        Self {
            lanes: Lanes::new(share),
            last_governed: now,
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

    /// Acts on a burst.
    pub fn advance(&mut self, decoder: &mut Decoder) {
        if self.lanes.is_burst(&decoder.loads) {
            self.govern(decoder);
        }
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
