//! Files, and ranges of their pages.

use serde::{Deserialize, Serialize};

/// A file, as a hash of its device, inode number and generation.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct FileId(pub u64);

/// Consecutive pages of one file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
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

    /// The runs of pages that `mask` selects, with its lowest bit for page `base` of the file.
    pub(crate) fn runs(file: FileId, base: u64, mut mask: u64) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let from = (mask != 0).then(|| mask.trailing_zeros())?;
            let pages = (mask >> from).trailing_ones();
            mask &= u64::MAX.unbounded_shl(from + pages);
            Some(Self { file, first: base + u64::from(from), pages })
        })
    }
}
