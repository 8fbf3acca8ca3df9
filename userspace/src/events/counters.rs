//! The table of counters. A line here reaches the tables of the profile, the recording, every report
//! format, the dashboard and the metrics.

use std::ops::{AddAssign, Sub};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::probe::Probe;
use crate::support::text;
use crate::support::units::PAGE_SIZE;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Events,
    Pages,
    Microseconds,
}

/// Something that is counted for each context, file, process and cgroup.
pub struct Counter {
    /// In JSON and CSV.
    pub name: &'static str,
    pub help: &'static str,
    pub unit: Unit,
    /// Without this, the count is unknown.
    pub probe: Probe,
    pub of: fn(Tally) -> u64,
    /// None for a detail that only JSON and CSV give.
    pub names: Option<Names>,
}

/// What the other outputs call a counter.
#[derive(Clone, Copy)]
pub struct Names {
    /// In the dashboard, and in text and HTML.
    pub heading: &'static str,
    pub title: &'static str,
    pub metric: &'static str,
    pub pprof: &'static str,
    /// For `--weight`.
    pub weight: &'static str,
}

macro_rules! counters {
    ($(#[doc = $help:literal] $field:ident as $name:ident: $figure:ty, $unit:ident, $probe:ident, $names:expr;)+) => {
        /// A value for each counter.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub struct Tally {
            $(#[doc = $help] pub $field: u64,)+
        }

        /// A tally as it is reported. A count is null if it was not measured.
        #[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
        pub struct Counts {
            $(#[doc = $help] pub $name: Option<$figure>,)+
            /// The share of the pages used that needed no disk read.
            pub hit_ratio: Option<f64>,
        }

        pub const COUNTERS: &[Counter] = &[$(Counter {
            name: stringify!($name),
            help: $help.trim_ascii(),
            unit: Unit::$unit,
            probe: Probe::$probe,
            of: |tally| tally.$field,
            names: $names,
        },)+];

        impl Tally {
            /// The reverse of [`Self::values`]. Missing counts are zero, and those past ours are ignored.
            pub fn from_values(values: impl IntoIterator<Item = u64>) -> Self {
                let mut values = values.into_iter();
                Self { $($field: values.next().unwrap_or(0),)+ }
            }

            pub fn values(self) -> [u64; COUNTERS.len()] {
                [$(self.$field,)+]
            }

            /// The counts of the probes that work, without a hit ratio.
            pub fn reported(self, works: impl Fn(Probe) -> bool) -> Counts {
                Counts {
                    $($name: works(Probe::$probe).then(|| Unit::$unit.reported(self.$field) as $figure),)+
                    hit_ratio: None,
                }
            }
        }
    };
}

// Recordings keep this order, so a new counter goes at the end.
counters! {
    /// Page references: each is one touch of one page.
    references as references: u64, Events, Reads,
        Some(Names { heading: "REFS", title: "References", metric: "references",
                     pprof: "references", weight: "references" });
    /// The references that dirtied a page.
    writes as writes: u64, Events, Writes, None;
    /// What came from disk, readahead included.
    pages_read as pages_read: u64, Pages, Insertions,
        Some(Names { heading: "DISK", title: "Disk reads", metric: "disk_read_bytes",
                     pprof: "disk_reads", weight: "reads" });
    /// The part of the time stalled that went to reading files and metadata.
    micros_waited as seconds_waited: f64, Microseconds, Waits,
        Some(Names { heading: "WAIT", title: "Waited", metric: "disk_wait_seconds",
                     pprof: "disk_wait", weight: "time" });
    /// The references that were faults on mapped files.
    faults as faults: u64, Events, Faults, None;
    /// The time that threads slept for storage, summed over threads.
    micros_stalled as seconds_stalled: f64, Microseconds, Stalls,
        Some(Names { heading: "STALL", title: "Stalled", metric: "stall_seconds",
                     pprof: "stalls", weight: "stalls" });
    /// The pages that a compressed filesystem made of what came from disk.
    pages_unpacked as pages_unpacked: u64, Pages, Insertions, None;
}

impl Counts {
    /// The time stalled. An older recording has only the waits for reads.
    pub fn seconds(self) -> Option<f64> {
        self.seconds_stalled.or(self.seconds_waited)
    }
}

impl Counter {
    /// Those that have a column in every table.
    pub fn shown() -> impl Iterator<Item = (&'static Self, Names)> + Clone {
        COUNTERS.iter().filter_map(|counter| Some((counter, counter.names?)))
    }
}

impl Unit {
    /// As JSON and CSV give it: in pages, or in seconds.
    pub fn reported(self, count: u64) -> f64 {
        count as f64 / if self == Self::Microseconds { 1e6 } else { 1.0 }
    }

    /// As metrics give it: in bytes, or in seconds.
    pub fn in_base_unit(self, count: u64) -> f64 {
        self.reported(count) * if self == Self::Pages { PAGE_SIZE as f64 } else { 1.0 }
    }

    /// For people.
    pub fn text(self, count: Option<u64>) -> String {
        text::or_unknown(count, |count| match self {
            Self::Events => text::count(count),
            Self::Pages => text::pages(count),
            Self::Microseconds => text::seconds(self.reported(count)),
        })
    }
}

impl Tally {
    pub fn map(self, change: impl Fn(u64) -> u64) -> Self {
        Self::from_values(self.values().map(change))
    }

    fn zip(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self::from_values(self.values().into_iter().zip(other.values()).map(|(a, b)| join(a, b)))
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        *self = self.zip(other, u64::saturating_add);
    }
}

impl Sub for Tally {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.zip(other, u64::saturating_sub)
    }
}

impl std::iter::Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |sum, tally| sum.zip(tally, u64::saturating_add))
    }
}
