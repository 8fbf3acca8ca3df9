//! The vocabulary: who referenced which pages, and the patterns that references form.

use serde::{Deserialize, Serialize};

use crate::Sampling;

/// A call stack, as a hash of its frames. It is the same in every run of the same binaries.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ContextId(pub u64);

/// A file, as a hash of its device, inode number and generation.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct FileId(pub u64);

/// A process, by the number that ampd's own PID namespace gives it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct ProcessId(pub u32);

/// Consecutive pages of one file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageRange {
    /// The file.
    pub file: FileId,
    /// The index of the first page.
    pub first: u64,
    /// How many pages.
    pub pages: u32,
}

impl PageRange {
    /// The index after the last page.
    pub fn end(&self) -> u64 {
        self.first.saturating_add(self.pages.into())
    }

    /// Whether the two have a page in common.
    pub fn overlaps(self, other: Self) -> bool {
        self.file == other.file && self.first < other.end() && other.first < self.end()
    }

    /// Splits it into aligned groups of `2^order` pages, at most 64: the index of each group that
    /// it touches, with a bit for each page of the group that it covers.
    pub fn groups(self, order: u8) -> impl Iterator<Item = (u64, u64)> {
        let end = if self.end() == self.first { 0 } else { ((self.end() - 1) >> order) + 1 };
        (self.first >> order..end).map(move |index| {
            let base = index << order;
            let (from, to) = (self.first.max(base) - base, (self.end() - base).min(1 << order));
            (index, u64::MAX >> (64 - (to - from)) << from)
        })
    }
}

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
)]
#[serde(rename_all = "lowercase")]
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
        match self {
            Self::Loop => "loop",
            Self::Sequential => "sequential",
            Self::Clustered => "clustered",
            Self::Probabilistic => "probabilistic",
            Self::Other => "other",
            Self::Unknown => "unknown",
        }
    }
}
