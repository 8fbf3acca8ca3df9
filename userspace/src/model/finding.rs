//! What a finding is. `findings` makes them.

use std::sync::Arc;

use ampd_policies::ContextId;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::events::CgroupNames;
use crate::support::text;

/// A finding covers this many pages at least.
pub const NOTABLE_PAGES: u64 = 2048;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// Repeated passes over more than fits.
    Loop,
    /// Pages that were read ahead and never used.
    WastedReadahead,
    /// Re-reads of data that a one-pass reader pushed out.
    Pollution,
    /// Other re-reads.
    TooLittleMemory,
    /// First reads, in small scattered pieces.
    ColdStart,
}

/// The disk reads that have one cause. Its sentences are safe text.
#[derive(Clone, Debug)]
pub struct Finding {
    pub kind: Kind,
    /// Where it is, if the target has several caches.
    pub cgroup: Option<Arc<CgroupNames>>,
    /// The costliest first.
    pub contexts: Vec<ContextId>,
    pub pages_read: u64,
    pub seconds_waited: Option<f64>,
    pub summary: String,
    pub fix: String,
}

impl Finding {
    /// Such as `1.2 s waited, 340 MiB read`.
    pub fn cost(&self) -> String {
        let waited = self.seconds_waited.map(|it| format!("{} waited, ", text::seconds(it)));
        format!("{}{} read", waited.unwrap_or_default(), text::pages(self.pages_read))
    }
}

/// Both are empty for a cgroup that has hardly read from disk.
#[derive(Debug, Default)]
pub struct Diagnosis {
    /// The limit that would end its re-reading. For one that has none, the cache that would.
    pub memory_needed: Option<u64>,
    pub findings: Vec<Finding>,
}
