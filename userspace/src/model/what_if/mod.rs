//! What more memory or another policy would buy, by simulating the profile's sampled references.
//!
//! The result depends on the snapshot alone. It is too slow to compute for every snapshot.

mod lru;
mod sentences;

use std::cell::OnceCell;

use ampd_policies::Pattern;
use ampd_policies::simulate::{self, PolicyName};
use itertools::Itertools;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use self::lru::Distances;
use crate::events::{Memory, MemoryUses, Probe};
use crate::model::profile::{SampledTrace, Snapshot};
use crate::support::units::PAGE_SIZE;

/// Re-reading has ended when it adds less than this fraction to reading everything once.
const TOLERANCE: u64 = 50;
/// A sample of fewer distinct pages predicts nothing.
const MIN_PAGES: u64 = 32;
/// Readahead around a few pages of each library can come to this much.
const NOTABLE_PAGES: u64 = 8192;
/// A figure is a lower bound if it may lack this fraction of the data.
const DOUBT_SHARE: u64 = 10;
const CURVE_STEPS: u64 = 20;

/// The miss ratios of four policies in one amount of memory.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Point {
    /// The cache, and all else that counts against the limit.
    pub memory_bytes: u64,
    pub lru: f64,
    /// The model of the kernel's lists: alone, and under advice.
    #[serde(default)]
    pub kernel: f64,
    pub auto: f64,
    pub opt: f64,
}

/// Simulated from a sample.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct WhatIf {
    /// The memory at which LRU stops reading pages again; none if hardly any are referenced twice,
    /// or if it is unknown.
    pub memory_to_end_rereading_bytes: Option<u64>,
    /// Whether the target uses data that ampd has not seen, so that it may need more than that.
    #[serde(default)]
    pub is_lower_bound: bool,
    /// How far the limit is above that memory. Null where that is unknown, or a lower bound.
    pub memory_to_spare_bytes: Option<u64>,
    #[serde(skip)]
    pub unknown: Option<Unknown>,
    #[serde(skip)]
    pub uses: MemoryUses,
    /// Whether advice has been seen to save reads, which outweighs a prediction that it cannot.
    #[serde(skip)]
    pub has_saved: bool,
    /// How far that memory is above the limit, if it is.
    #[serde(skip)]
    pub shortfall: Option<u64>,
    /// What counts against the limit besides the cache, at its peak. Every amount of memory here includes it.
    pub non_cache_bytes: u64,
    pub at_limit: Option<Point>,
    /// By ascending memory.
    pub curve: Vec<Point>,
}

/// Why the memory needed cannot be told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unknown {
    /// The disk was read again although all that ampd can see fits.
    ReadsAgain,
    /// Nothing was seen to be used twice, but much is mapped.
    Mapped,
    Killed,
}

/// The curves, ready to draw.
pub struct Curves {
    /// What the points' sizes measure: `memory` or `cache`.
    pub across: &'static str,
    pub points: Vec<Point>,
    /// Where the limit lies on that axis, if it is within the curves.
    pub limit: Option<u64>,
}

impl WhatIf {
    /// The prediction with its curve, unless too little has been sampled.
    pub fn with_curve(snapshot: &Snapshot) -> Option<Self> {
        let model = Model::new(snapshot.by_stack())?;
        let curve = model.curve_sizes().into_iter().map(|size| model.point(size)).collect();
        Some(Self { curve, ..model.at_limit() })
    }

    /// The prediction for the present limit alone, which takes a twentieth of the time.
    pub fn brief(snapshot: &Snapshot) -> Option<Self> {
        Model::new(snapshot.by_stack()).map(|model| model.at_limit())
    }

    /// The memory needed alone, which takes no simulation.
    pub fn of_memory(snapshot: &Snapshot) -> Option<Self> {
        Model::new(snapshot.by_stack()).map(|model| model.need())
    }

    /// On a whole host, other memory can dwarf the target's cache. It is then taken off the axis.
    pub fn curves(&self) -> Curves {
        let end = self.curve.last().map_or(0, |point| point.memory_bytes);
        let (across, origin) = match self.non_cache_bytes {
            other if other > end / 4 * 3 => ("cache", other),
            _ => ("memory", 0),
        };
        let moved = |point: &Point| Point {
            memory_bytes: point.memory_bytes.saturating_sub(origin),
            ..*point
        };
        let limit = self.at_limit.filter(|limit| limit.memory_bytes <= end);
        Curves {
            across,
            points: self.curve.iter().map(moved).collect(),
            limit: limit.map(|limit| moved(&limit).memory_bytes),
        }
    }
}

/// Sizes here count sampled pages.
struct Model<'a> {
    distances: Distances,
    trace: &'a SampledTrace,
    simulation: OnceCell<(simulate::Trace, f64)>,
    /// Pages that take up the cache by staying mapped, and so have no repeats to show for it.
    unseen: u64,
    /// The size at which re-reading ends.
    needed: u64,
    has_repeats: bool,
    snapshot: &'a Snapshot,
    scale: u64,
    memory: Option<Memory>,
}

/// The sampled pages that stay mapped, besides those among the `needed`.
fn unseen(snapshot: &Snapshot, needed: u64, refaulting: u64) -> u64 {
    let scale = snapshot.tables.trace.scale();
    let mapped = snapshot.busy_memory.map_or(0, |it| it.uses.mapped) / PAGE_SIZE / scale;
    let room = snapshot.capacity().unwrap_or(0) / scale;
    let is_short = snapshot.totals.pages_again > snapshot.totals.tally.pages_read / DOUBT_SHARE;
    match refaulting {
        1.. => refaulting.max(mapped).saturating_sub(needed),
        // One pass through a mapping fills whatever room there is, and shows no lack of any.
        0 if !is_short => mapped.min(room.saturating_sub(needed)),
        0 => mapped,
    }
}

impl<'a> Model<'a> {
    fn new(snapshot: &'a Snapshot) -> Option<Self> {
        let trace = snapshot
            .known(Probe::Reads, &snapshot.tables.trace)
            .filter(|_| !snapshot.is_divided())?;
        let distances = Distances::of(&Vec::from_iter(trace.pages()));
        let needed = distances.size_for((distances.distinct / TOLERANCE) as usize);
        let refaulting = trace.refaulting_pages();
        (distances.distinct >= MIN_PAGES).then(|| Self {
            unseen: unseen(snapshot, needed, refaulting),
            has_repeats: needed + refaulting > 0,
            needed,
            snapshot,
            trace,
            simulation: OnceCell::new(),
            scale: trace.scale(),
            memory: snapshot.busy_memory,
            distances,
        })
    }

    fn at_limit(&self) -> WhatIf {
        let at_limit = self.memory.map(|memory| Point {
            memory_bytes: memory.limit,
            ..self.point(self.size_in(memory.limit))
        });
        WhatIf { at_limit, ..self.need() }
    }

    fn need(&self) -> WhatIf {
        let needed = self.has_repeats.then(|| self.memory_for(self.needed));
        let limit = self.memory.map(|it| it.limit);
        let fits = needed.zip(limit).is_some_and(|(needed, limit)| needed <= limit);
        let has_unseen_rereads = self.snapshot.share_read_before() > 0.0;
        let unknown = match needed {
            _ if self.snapshot.killed.is_some() => Some(Unknown::Killed),
            None if has_unseen_rereads => Some(Unknown::ReadsAgain),
            None if self.unseen * self.scale > NOTABLE_PAGES => Some(Unknown::Mapped),
            _ => (fits && self.rereads()).then_some(Unknown::ReadsAgain),
        };
        let needed = needed.filter(|_| unknown.is_none());
        let is_lower_bound = needed.is_some() && (has_unseen_rereads || self.lacks_data());
        let known = needed.zip(limit);
        WhatIf {
            memory_to_end_rereading_bytes: needed,
            is_lower_bound,
            memory_to_spare_bytes: known
                .filter(|_| !is_lower_bound)
                .map(|(needed, limit)| limit.saturating_sub(needed)),
            unknown,
            uses: self.memory.unwrap_or_default().uses,
            has_saved: self.snapshot.totals.pages_saved > 0,
            non_cache_bytes: self.overhead(),
            shortfall: known
                .map(|(needed, limit)| needed.saturating_sub(limit))
                .filter(|&it| it > 0),
            at_limit: None,
            curve: Vec::new(),
        }
    }

    /// Whether others use the same memory, or the target is still coming to data that it will return to.
    fn lacks_data(&self) -> bool {
        let contexts = self.snapshot.major_contexts().iter();
        let returning =
            contexts.filter(|it| it.pattern != Pattern::Sequential || it.is_piecemeal());
        let returning = Vec::from_iter(returning.map(|it| it.id));
        let lacking = self.trace.pages_not_yet_seen(&returning);
        lacking + self.snapshot.neighbours.pages / self.scale
            > (self.needed + self.unseen) / DOUBT_SHARE
    }

    /// Whether the target has read from disk far more than the pages that it uses.
    fn rereads(&self) -> bool {
        let cached = || self.snapshot.tables.contexts.iter().filter(|it| it.tally.references > 0);
        let used = cached().map(|it| it.distinct_pages).sum::<u64>();
        let used = used.max(self.distances.distinct * self.scale).max(NOTABLE_PAGES);
        cached().map(|it| it.tally.pages_read).sum::<u64>() > 2 * used
    }

    /// Even steps to beyond the need, and both sides of it, where a loop has its cliff.
    fn curve_sizes(&self) -> Vec<u64> {
        let needed = self.needed;
        let limit = self.memory.map(|memory| self.size_in(memory.limit));
        let limit = limit.filter(|&limit| limit <= 4 * self.distances.distinct);
        let largest =
            if needed > 0 { needed } else { self.distances.distinct }.max(limit.unwrap_or(0));
        let steps = (1..=CURVE_STEPS).map(|step| (largest * step * 5).div_ceil(CURVE_STEPS * 4));
        let sizes = steps.chain([needed * 98 / 100, needed]).chain(limit);
        sizes.filter(|&size| size > 0).sorted_unstable().dedup().collect()
    }

    fn point(&self, size: u64) -> Point {
        // A hot page in or out of the sample distorts its length, but hardly its misses. So
        // ratios are of the true count, as in SHARDS's adjusted curves.
        let references = self.trace.references().max(1) as f64;
        let lru = ((self.distances.misses(size) * self.scale) as f64 / references).min(1.0);
        let policies = [PolicyName::Kernel, PolicyName::KernelAuto, PolicyName::Opt];
        // Where nothing is evicted, no policy matters.
        let [kernel, auto, opt] = if size >= self.distances.distinct {
            [lru; 3]
        } else {
            let (simulation, share_apart) =
                self.simulation.get_or_init(|| self.trace.for_simulator());
            let misses = |policy| simulation.reads(policy, size * self.scale) as f64;
            // The thinner sample may miss more or less than the whole. Correct for that by how LRU
            // does on both.
            let lru_misses = misses(PolicyName::Lru).max(1.0);
            let [kernel, auto, opt] =
                policies.map(|policy| (lru * misses(policy) / lru_misses).min(1.0));
            // Joined contexts can show a pattern that none has alone, so no gain is claimed for them.
            [kernel, auto + (kernel - auto).max(0.0) * (1.0 - share_apart), opt]
        };
        Point { memory_bytes: self.memory_for(size), lru, kernel, auto, opt }
    }

    /// What counts against the limit besides the cache.
    fn overhead(&self) -> u64 {
        self.memory.map_or(0, |it| it.non_cache().saturating_add(it.uses.burst))
    }

    fn memory_for(&self, size: u64) -> u64 {
        (size + self.unseen).saturating_mul(self.scale * PAGE_SIZE).saturating_add(self.overhead())
    }

    fn size_in(&self, memory: u64) -> u64 {
        (memory.saturating_sub(self.overhead()) / (self.scale * PAGE_SIZE))
            .saturating_sub(self.unseen)
            .max(1)
    }
}
