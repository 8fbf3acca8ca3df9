//! Sampling by hash of the page, so that a sampled page is seen every time it is touched.
//!
//! The hash steps by the golden ratio from page to page. Sampled pages are therefore spread
//! evenly through a file, and no power-of-two stride falls wholly in or out of the sample. The
//! probes compute the same hash, and recordings depend on it.

use serde::{Deserialize, Serialize};

use crate::{FileId, PageRange};

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// Keeps one page in `2^shift`. Each sample contains all coarser ones; greater means coarser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "u8")]
pub struct Sampling(u8);

impl Sampling {
    /// Keeps every page.
    pub const EXACT: Self = Self(0);
    const MAX_SHIFT: u8 = 31;

    /// The hash that decides whether a page is sampled. It also serves to identify the page.
    pub fn hash(file: FileId, page: u64) -> u64 {
        file.0.wrapping_add(page).wrapping_mul(GOLDEN_RATIO)
    }

    /// The base-2 logarithm of [`Self::scale`].
    pub fn shift(self) -> u8 {
        self.0
    }

    /// How many pages each sampled page stands for.
    pub fn scale(self) -> u64 {
        1 << self.0
    }

    /// The sample that keeps half of this one.
    pub fn coarser(self) -> Self {
        Self::from(self.0 + 1)
    }

    /// The sample that keeps twice as much as this one.
    pub fn finer(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// Whether the page with this [`Self::hash`] is sampled.
    pub fn keeps(self, hash: u64) -> bool {
        hash <= u64::MAX >> self.0
    }

    /// The index and hash of each sampled page in `range`.
    pub fn pages(self, range: PageRange) -> impl Iterator<Item = (u64, u64)> {
        (range.first..range.end())
            .map(move |page| (page, Self::hash(range.file, page)))
            .filter(move |&(_, hash)| self.keeps(hash))
    }
}

impl From<u8> for Sampling {
    fn from(shift: u8) -> Self {
        Self(shift.min(Self::MAX_SHIFT))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn power_of_two_strides_are_sampled_at_the_stated_rate() {
        for stride in [1, 2, 16, 512, 4096] {
            let hashes = (0..16_000).map(|step| Sampling::hash(FileId(7), step * stride));
            let kept = hashes.filter(|&hash| Sampling::from(4).keeps(hash)).count();
            assert!((970..=1030).contains(&kept), "stride {stride}: {kept}");
        }
    }
}
