//! The state of memory, of capture and of advice. Each replaces the one before.

use std::sync::Arc;
use std::time::Duration;

use ampd_policies::{ContextId, FileId, ProcessId, Sampling};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::stacks::{NameFailure, StackFailure};
use crate::support::units::PAGE_SIZE;

/// The memory that the target has, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Memory {
    pub source: MemorySource,
    pub limit: u64,
    /// Everything that counts against the limit, page cache included.
    pub used: u64,
    /// The page cache within `used`, without tmpfs.
    pub cached: u64,
    pub uses: MemoryUses,
}

/// More of what memory is used for, in bytes. Each is zero where it is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MemoryUses {
    /// These three are no part of the cache.
    pub heap: u64,
    pub shared: u64,
    pub locked: u64,
    /// How far the target's own memory has been above what it is now.
    pub burst: u64,
    /// The part of the cache that is mapped, and so may be in use without a trace.
    pub mapped: u64,
    /// What the kernel has read again after evicting it, since ampd found this cache in use.
    pub refaulted: u64,
}

impl Memory {
    /// What counts against the limit besides the cache.
    pub fn non_cache(self) -> u64 {
        self.used.saturating_sub(self.cached)
    }

    /// Whether new pages soon push out others.
    pub fn is_full(self) -> bool {
        self.used > self.limit - self.limit / 8
    }

    /// The pages that the cache can reach.
    pub fn cache_pages(self) -> u64 {
        self.limit.saturating_add(self.cached).saturating_sub(self.used) / PAGE_SIZE
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum MemorySource {
    #[default]
    Host,
    CgroupV1,
    CgroupV2,
}

/// How capture is doing, and what it costs. Counts are totals since the start.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Health {
    /// The sample for busy call sites. No reference is sampled more coarsely than the latest one.
    pub sampling: Sampling,
    /// Whether lost events have forced a coarser sample than the CPU budget alone would.
    pub overloaded: bool,
    pub advice_enabled: bool,
    pub tunes_readahead: bool,
    pub events_lost: u64,
    /// The daemon's processor time.
    pub cpu: Duration,
    /// An estimate of the probes', in every process of the machine.
    pub probe_cpu: Option<Duration>,
    /// The time for which ampd only counted.
    pub rested: Duration,
    pub resident_bytes: u64,
    pub kernel_map_bytes: u64,
    pub stacks_recognised: u64,
    pub stacks_unwound: u64,
    pub stacks_failed: Vec<(StackFailure, u64)>,
    pub names_failed: Vec<(NameFailure, u64)>,
}

/// The reason for no advice where it would cost time.
pub const FAST_DISK: &str = "this disk reads pages again faster than ampd can steer them";

/// The advice that one context has had. Counts are totals since the start.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct AdviceStatus {
    pub context: ContextId,
    /// The policy in force: `mru`, `lfu`, `drop-first`, `lru`, or `none` for the kernel's own.
    pub policy: String,
    /// Why, as a short clause such as "the loop fits in memory".
    pub reason: String,
    /// Pages that the kernel confirmed dropping.
    pub pages_dropped: u64,
    /// Dropped pages that were read again while the kernel alone would still have held them.
    pub pages_regretted: u64,
    /// These three come only from older recordings. Prefetch now has a context of its own.
    pub pages_prefetched: u64,
    pub prefetches_used: u64,
    pub prefetches_wasted: u64,
    /// An estimate: the reads of the modelled kernel alone, less the real ones.
    pub pages_saved: i64,
}

/// The tuning of one process's readahead on one file. Counts are totals since the start.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ReadaheadStatus {
    pub process: ProcessId,
    pub file: FileId,
    pub is_off: bool,
    pub times_turned_off: u32,
    /// Why the latest change could not be made, if it could not.
    pub refusal: Option<Arc<str>>,
    /// The longest that a thread was held for a change.
    pub longest_hold: Duration,
    /// An estimate of the readahead that did not happen. It is unknown for a descriptor.
    pub pages_saved: Option<u64>,
}

/// Reading ahead, once some disk has proved slow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PrefetchStatus {
    /// That of the slow disk that was last measured.
    pub latency: Duration,
    /// A cautious estimate of the waiting that it has spared.
    pub micros_saved: i64,
    /// With advice off: the waits that it would have been ahead of.
    pub avoidable: Duration,
}

/// The fetching of remembered pages for one start of the target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct WarmStatus {
    pub state: WarmState,
    pub pages_remembered: u64,
    /// Those that came from disk, and those of them that the target went on to use.
    pub pages_fetched: u64,
    pub pages_used: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum WarmState {
    /// For the target to use what is remembered, or more of what has been fetched.
    #[default]
    Waiting,
    Fetching,
    Done,
    /// The rest does not fit in free memory.
    NoRoom,
    /// The target reads other pages.
    Unused,
    Failed,
}
