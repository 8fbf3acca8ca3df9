//! The vocabulary: who referenced which pages, and the patterns that references form.

use serde::{Deserialize, Serialize};

use crate::{PageRange, Sampling};

/// A call stack, as a hash of its frames. It is the same in every run of the same binaries.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ContextId(pub u64);

/// A process, by the number that ampd's own PID namespace gives it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ProcessId(pub u32);

/// How pages were referenced.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    /// A buffered read.
    #[default]
    Read,
    /// A clean page became dirty.
    Write,
    /// A fault on a mapped file.
    Mapped,
}

/// One context touching a run of pages.
///
/// Under sampling, the stream holds two independent samples. Patterns come from the pages of
/// `range` that `sampling` keeps: every reference to those is in the stream. Counts come from
/// `weight` alone, so a hot page cannot distort them by falling in or out of the sample.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reference {
    /// The process that made it.
    pub process: ProcessId,
    /// The call stack that made it.
    pub context: ContextId,
    /// The pages touched, sampled or not.
    pub range: PageRange,
    /// Read, write or fault.
    pub access: Access,
    /// The sample in force at this call site. A young call site is sampled more finely.
    pub sampling: Sampling,
    /// How many page references this stands for: `range.pages` when exact, and possibly zero.
    pub weight: u32,
}

/// What a detector concluded.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    schemars::JsonSchema,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Pattern {
    /// Returns to the pages that it has left alone the longest.
    Loop,
    /// Reads much and never returns.
    Sequential,
    /// Returns to the pages that it used last.
    Clustered,
    /// Returns to some pages far more often than to others.
    Probabilistic,
    /// None of these; uniform random access, for one.
    Other,
    /// Too little evidence.
    #[default]
    Unknown,
}

impl Pattern {
    /// The name used in reports.
    pub fn name(self) -> &'static str {
        self.into()
    }
}
