//! The JSON report as types. Their comments become `docs/report.schema.json`.
//!
//! A field that earlier releases did not write is optional or has a default, so their reports read back.

use std::collections::BTreeMap;

use ampd_policies::Pattern;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::events::{Cause, Counts, Language, MemorySource, ProbeStatus, StackFailure, WarmStatus};
use crate::model::findings::Kind;
use crate::model::profile::Grouping;
use crate::model::what_if::WhatIf;

/// Counts are in pages of page_size bytes, scaled up to the whole where sampling was on. In a name
/// from the target, a byte that is not valid UTF-8 is written as \xNN. Later versions may add fields.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(title = "ampd report")]
pub struct Report<Contexts = Vec<Context>> {
    /// Always 1.
    pub schema: u32,
    pub page_size: u64,
    pub capture: Capture,
    /// The costliest first. Empty when nothing is wrong.
    #[serde(default)]
    pub findings: Vec<Finding>,
    pub totals: Totals,
    /// The target's memory when it was last busy.
    pub memory: Option<Memory>,
    /// Null if the sample is too small.
    pub what_if: Option<WhatIf>,
    /// What --tune-readahead changed or could not, for each process and file.
    #[serde(default)]
    pub readahead: Vec<Readahead>,
    /// The latest start for which --remember had pages to fetch. They are no part of pages_read.
    pub warm_start: Option<WarmStatus>,
    /// Null while no disk has been slow enough for reading ahead to pay.
    pub prefetch: Option<Prefetch>,
    pub health: Health,
    pub probes: Vec<ProbeStatus>,
    pub notes: Vec<String>,
    /// What contexts, cgroups, processes and files lack. A table's rows and this add up to the totals.
    pub left_out: BTreeMap<String, LeftOut>,
    /// What each of the contexts is a sum of.
    #[serde(default)]
    pub group_by: Grouping,
    /// The costliest first, like every table: by time stalled, where that is known. Minor ones are in left_out,
    /// unless --all-stacks was given.
    pub contexts: Contexts,
    /// Empty from an older recording.
    #[serde(default)]
    pub cgroups: Vec<Cgroup>,
    pub processes: Vec<Process>,
    /// The 1,000 costliest.
    pub files: Vec<ListedFile>,
    /// The 200 costliest, less those that only lead to another.
    #[serde(default)]
    pub directories: Vec<Directory>,
    /// At most 240 entries, which add up to the totals.
    #[serde(default)]
    pub timeline: Vec<Span>,
}

/// `seconds_stalled` by cause.
pub type Stalls = Option<BTreeMap<Cause, f64>>;

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Capture {
    /// What was traced. Of a command, the program and the arguments that name files.
    pub target: String,
    pub kernel: String,
    pub started_unix_seconds: u64,
    pub seconds: f64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub kind: Kind,
    /// Its path, where the target has several caches.
    pub cgroup: Option<String>,
    /// The IDs of those with a thousandth of its cost, the costliest first. For pollution, the one-pass reader or writer comes last. Empty for out-of-memory.
    pub contexts: Vec<String>,
    /// The part of their disk reads that has this cause, and of their time.
    pub pages_read: u64,
    pub seconds_waited: Option<f64>,
    pub seconds_stalled: Option<f64>,
    pub summary: String,
    pub fix: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Totals {
    #[serde(flatten)]
    pub counts: Counts,
    pub stalls: Stalls,
    /// seconds_stalled, over itself plus the target's processor time.
    pub stall_share: Option<f64>,
    /// The pages that the target dirtied. The same as writes.
    pub pages_written: Option<u64>,
    /// The sum over the listed contexts for which it is known.
    pub pages_unused: Option<u64>,
    pub events_lost: u64,
    #[serde(flatten)]
    pub outcome: Outcome,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Outcome {
    pub pages_dropped: u64,
    /// Dropped, then read again while the kernel alone would have held them.
    pub pages_regretted: u64,
    pub pages_prefetched: u64,
    /// The cautious end of an estimate: the reads of a model of the kernel alone, less the real ones.
    /// Negative if advice certainly lost, and 0 where neither a gain nor a loss can be shown.
    pub estimated_pages_saved: i64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Memory {
    pub source: MemorySource,
    pub limit_bytes: u64,
    /// Page cache included.
    pub used_bytes: u64,
    pub cached_bytes: u64,
    /// These three are no part of the cache. They are null for the host.
    pub heap_bytes: Option<u64>,
    pub shared_bytes: Option<u64>,
    pub locked_bytes: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Readahead {
    pub pid: u32,
    pub path: Option<String>,
    pub is_off: bool,
    /// 0 if it was refused, or inherited from a parent.
    pub times_turned_off: u32,
    /// Why the latest change could not be made.
    pub refusal: Option<String>,
    /// The longest that one of its threads was stopped.
    pub longest_hold_seconds: f64,
    /// Part of the total of that name. Null for a descriptor, whose saving cannot be told.
    pub estimated_pages_saved: Option<u64>,
}

/// The pages that it fetched are part of pages_read.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Prefetch {
    /// That of the slow disk that was last measured.
    pub disk_latency_seconds: f64,
    pub pages_fetched: u64,
    /// An estimate, from a sample. For a mapping it is a lower bound.
    pub pages_used: u64,
    /// A cautious estimate. 0 where no gain can be shown.
    pub estimated_seconds_saved: f64,
    /// With advice off, the waits that reading ahead would have come before.
    pub seconds_avoidable: f64,
}

/// How capture did, and what it cost.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Health {
    /// The share of pages sampled at busy call sites.
    pub sampling_rate: f64,
    /// Lost events have lowered the sampling rate.
    pub overloaded: bool,
    pub advice_enabled: bool,
    pub cpu_seconds: f64,
    /// An estimate of the processor time of the probes, in every process of the machine.
    #[serde(default)]
    pub probe_cpu_seconds: Option<f64>,
    /// Always 0, since every read is watched.
    #[serde(default)]
    pub seconds_unwatched: f64,
    /// The time for which ampd only counted, to stay within --cpu-budget.
    #[serde(default)]
    pub seconds_rested: f64,
    pub resident_bytes: u64,
    pub kernel_map_bytes: u64,
    pub stacks_recognised: u64,
    pub stacks_unwound: u64,
    /// Counts by reason, as in a context's stack_failure.
    pub stacks_failed: BTreeMap<String, u64>,
    /// Counts of binaries, by why a source of their names gave none: malformed_table, not_on_server,
    /// wrong_build_id or server_failed.
    #[serde(default)]
    pub names_failed: BTreeMap<String, u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct LeftOut {
    pub rows: u64,
    #[serde(flatten)]
    pub counts: Counts,
}

/// What every table of contexts has.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Summary {
    /// 16 hexadecimal digits, the same in every run of the same binaries.
    pub id: String,
    /// From its functions' names alone, so it survives an edit and a rebuild. Several contexts may share one.
    pub key: Option<String>,
    /// The frames that set it apart in this report.
    pub label: String,
    /// AMP's verdict.
    pub pattern: Pattern,
    #[serde(flatten)]
    pub counts: Counts,
    pub stalls: Stalls,
    /// The pages that it was using at the end.
    pub footprint_pages: Option<u64>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Context {
    #[serde(flatten)]
    pub summary: Summary,
    /// With --group-by, how many contexts it is the sum of. It has the stack and pattern of the costliest.
    pub members: Option<usize>,
    /// Of the process that ran it last.
    pub command: String,
    /// The median stall, the 99th percentile and the longest. Null without a stall.
    pub stall_p50_seconds: Option<f64>,
    pub stall_p99_seconds: Option<f64>,
    pub stall_max_seconds: Option<f64>,
    /// From 0 to 1. Null without a repeat.
    pub recency: Option<f64>,
    /// Since the start.
    pub distinct_pages: Option<u64>,
    /// An estimate of the pages that came from disk and have had no reference. Null too where a
    /// mapping may have used them unseen.
    pub pages_unused: Option<u64>,
    /// It mostly faults on mapped files, so its references, pages and hit ratio may be higher.
    #[serde(default)]
    pub counts_are_lower_bounds: bool,
    /// Pages that it brought in ahead of use, as with readahead(2) or WILLNEED.
    #[serde(default)]
    pub pages_hinted: u64,
    /// The contexts whose hints set off this one's disk reads, the largest first.
    #[serde(default)]
    pub prefetched_by: Vec<Prefetcher>,
    /// Its costliest, at most 32.
    pub files: Vec<File>,
    /// What its author could change.
    pub fix: Option<String>,
    pub advice: Advice,
    pub stack_complete: bool,
    pub stack_failure: Option<StackFailure>,
    /// Innermost first. The frames after one whose module is [inferred] are those of the function that
    /// ampd takes to have handed this work to a pool.
    #[serde(serialize_with = "each_on_one_line")]
    pub stack: Vec<Frame>,
}

/// Frames are most of a report.
fn each_on_one_line<S: serde::Serializer>(frames: &[Frame], out: S) -> Result<S::Ok, S::Error> {
    out.collect_seq(frames.iter().filter_map(|frame| serde_json::value::to_raw_value(frame).ok()))
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Prefetcher {
    pub id: String,
    pub pages: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Advice {
    /// mru, lfu, drop-first or lru; none if it gets no advice now.
    pub policy: String,
    pub reason: String,
    #[serde(flatten)]
    pub outcome: Outcome,
    pub prefetches_used: u64,
    pub prefetches_wasted: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Frame {
    pub symbol: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// It shares the offset of the next frame.
    pub inlined: bool,
    pub module: String,
    /// In the module's file.
    pub offset: u64,
    /// A frame that is not native has this in brackets for its module, and an offset of 0.
    pub language: Option<Language>,
}

/// The processes directly in one cgroup.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Cgroup {
    /// From the root of its hierarchy. It says so if it was removed before it could be looked up.
    pub path: String,
    /// What the dashboard calls it.
    pub name: String,
    pub unit: Option<String>,
    /// The kubelet's name for it, or else its ID.
    pub container: Option<String>,
    pub container_id: Option<String>,
    pub pod: Option<String>,
    pub namespace: Option<String>,
    pub removed: bool,
    #[serde(flatten)]
    pub counts: Counts,
    pub stalls: Stalls,
    pub stall_share: Option<f64>,
    pub estimated_pages_saved: i64,
    /// Its own or an ancestor's. Null if only the host's memory binds it.
    pub limit_bytes: Option<u64>,
    /// The limit that would do, or without a limit the cache that would. Null below 8 MiB of disk reads.
    pub memory_to_end_rereading_bytes: Option<u64>,
    pub memory: Option<Memory>,
    /// Without its curve, and null unless there is a finding.
    pub what_if: Option<WhatIf>,
    pub findings: Vec<Finding>,
    /// Its 20 costliest, with their counts and verdicts in this cgroup alone.
    pub contexts: Vec<ContextOfCgroup>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ContextOfCgroup {
    #[serde(flatten)]
    pub summary: Summary,
    pub policy: String,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Process {
    pub pid: u32,
    pub command: String,
    /// DEAR's verdict, and the policy that it gives that pattern.
    pub pattern: Pattern,
    pub policy: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub stalls: Stalls,
    pub exited: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct File {
    /// It says so if capture never named the file.
    pub path: String,
    #[serde(flatten)]
    pub counts: Counts,
}

/// What is cached is as of the report, and null if ampd could not look.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ListedFile {
    #[serde(flatten)]
    pub file: File,
    pub size_bytes: Option<u64>,
    pub cached_bytes: Option<u64>,
    /// What awaits writing. Null before Linux 6.5, and on an overlay.
    pub dirty_bytes: Option<u64>,
    /// A digit for each of up to 32 equal parts of the file: 0 if none of it is cached, and 9 if all is.
    pub cached_map: Option<String>,
}

/// With all that is below it.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Directory {
    pub path: String,
    /// Those that the target used.
    pub files: u64,
    #[serde(flatten)]
    pub counts: Counts,
}

/// The time since the entry before.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Span {
    /// When it ends, from the start of the capture.
    pub seconds: f64,
    pub pages_read: Option<u64>,
    pub seconds_stalled: Option<f64>,
    pub stalls: Stalls,
}
