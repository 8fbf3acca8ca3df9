//! What a finding is. `findings` makes them.

use std::sync::Arc;

use ampd_policies::ContextId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::events::CgroupNames;
use crate::support::text;

/// With this many pages, a way of using the cache is a finding even if it has cost little time.
pub const NOTABLE_PAGES: u64 = 2048;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// Repeated passes over more than fits.
    Loop,
    /// Pages that were read ahead and never used.
    WastedReadahead,
    /// Re-reads of data that one pass, or another process, pushed out.
    Pollution,
    /// Other re-reads.
    TooLittleMemory,
    /// First reads, in small scattered pieces.
    ColdStart,
    /// Reading in order, where the program has turned readahead off.
    ReadaheadOff,
    /// Reading pages in so that part of each can be overwritten.
    ReadBeforeWrite,
    /// Reading again what the program itself dropped.
    SelfEviction,
    /// First reads that are needed.
    SlowReads,
    /// Reading or changing directories and inodes.
    Metadata,
    /// Reads and writes that bypass the cache.
    DirectIo,
    /// fsync and its relatives, and synchronous writes.
    Sync,
    /// Buffered writes that wait for writeback.
    SlowWrites,
    /// Bringing the program's own memory back.
    Swap,
    /// The kernel killed a process for lack of memory. It comes first.
    OutOfMemory,
    /// Stalls that no other kind has the evidence for.
    Unexplained,
}

impl Kind {
    /// Whether it is about reads that could have been avoided, or made in larger pieces.
    pub fn is_misuse(self) -> bool {
        use Kind::*;
        matches!(
            self,
            Loop | WastedReadahead
                | Pollution
                | TooLittleMemory
                | ColdStart
                | ReadaheadOff
                | ReadBeforeWrite
                | SelfEviction
        )
    }
}

/// The stalls and disk reads that have one cause. Its sentences are safe text.
#[derive(Clone, Debug)]
pub struct Finding {
    pub kind: Kind,
    /// Where it is, if the target has several caches.
    pub cgroup: Option<Arc<CgroupNames>>,
    /// The costliest first.
    pub contexts: Vec<ContextId>,
    pub pages_read: u64,
    pub seconds_waited: Option<f64>,
    pub seconds_stalled: Option<f64>,
    /// Whether it is known to have cost little of the target's time.
    pub is_small: bool,
    pub summary: String,
    pub fix: String,
}

impl Finding {
    /// Such as `1.2 s stalled, 340 MiB read`.
    pub fn cost(&self) -> String {
        if self.kind == Kind::OutOfMemory {
            return "a process was killed".into();
        }
        let time = self.seconds().map(|it| format!("{} stalled", text::seconds(it)));
        let read = (self.pages_read > 0).then(|| format!("{} read", text::pages(self.pages_read)));
        Vec::from_iter(time.into_iter().chain(read)).join(", ")
    }

    /// An older recording has only the waits for reads.
    pub fn seconds(&self) -> Option<f64> {
        self.seconds_stalled.or(self.seconds_waited)
    }
}

/// Both are empty for a cgroup that has hardly used the disk.
#[derive(Debug, Default)]
pub struct Diagnosis {
    /// The limit that would end its re-reading. For one that has none, the cache that would.
    pub memory_needed: Option<u64>,
    pub is_lower_bound: bool,
    pub findings: Vec<Finding>,
}
