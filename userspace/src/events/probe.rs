//! What a capture was made of.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::files::Name;

/// What was traced, where, and with which probes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Capture {
    /// The target as the user named it: `pid 42`, a cgroup or a command line.
    pub target: Name,
    pub kernel: String,
    pub started_unix_seconds: u64,
    pub probes: Vec<ProbeStatus>,
}

/// Whether one kind of event can be seen on this kernel.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ProbeStatus {
    pub probe: Probe,
    pub state: ProbeState,
    /// The attachment point in use, or why there is none.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Probe {
    Reads,
    Faults,
    Writes,
    Insertions,
    Evictions,
    Processes,
    Waits,
    Stalls,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ProbeState {
    Working,
    /// This kernel has nothing to attach to.
    Unsupported,
    /// It should have attached, and did not.
    Broken,
}
