//! What a thread can stall for.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    #[default]
    Read,
    Metadata,
    Direct,
    Sync,
    Write,
    Swap,
    Reclaim,
    Other,
}

impl Cause {
    /// In the order of the probes' numbers, which recordings keep too.
    pub const ALL: [Self; 8] = {
        use Cause::*;
        [Read, Metadata, Direct, Sync, Write, Swap, Reclaim, Other]
    };

    /// Whether its stalls count as time waited too.
    pub fn is_reading(self) -> bool {
        matches!(self, Self::Read | Self::Metadata)
    }

    /// A later ampd may know more.
    pub fn numbered(number: usize) -> Self {
        Self::ALL.get(number).copied().unwrap_or(Self::Other)
    }
}
