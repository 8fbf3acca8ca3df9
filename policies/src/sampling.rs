//! Sampling by hash of the page, so that a sampled page is seen every time it is touched.
//!
//! The hash steps by the golden ratio from page to page. Sampled pages are therefore spread
//! evenly through a file, and no power-of-two stride falls wholly in or out of the sample. The
//! probes compute the same hash, and recordings depend on it.

use serde::{Deserialize, Serialize};

use crate::{FileId, Map, PageRange};

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// By shift: no two sampled pages are closer. The steps that come nearest to a whole turn are the
/// Fibonacci numbers.
const LEAST_GAPS: [u64; Sampling::MAX_SHIFT as usize + 1] = {
    let (mut gaps, mut shift, mut steps) = ([0; _], 0, (1u64, 2));
    while shift < gaps.len() {
        while steps.0.wrapping_mul(GOLDEN_RATIO).cast_signed().unsigned_abs() > u64::MAX >> shift {
            steps = (steps.1, steps.0 + steps.1);
        }
        gaps[shift] = steps.0;
        shift += 1;
    }
    gaps
};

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

    /// The sample that keeps twice as much as this one.
    pub fn finer(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    /// The finest sample that keeps about `room` of `pages` pages, or fewer.
    pub fn fitting(pages: u64, room: u64) -> Self {
        Self::from(pages.div_ceil(room).next_power_of_two().trailing_zeros() as u8)
    }

    /// Whether the page with this [`Self::hash`] is sampled.
    pub fn keeps(self, hash: u64) -> bool {
        hash <= u64::MAX >> self.0
    }

    /// The index and hash of each sampled page in `range`.
    pub fn pages(self, range: PageRange) -> impl Iterator<Item = (u64, u64)> {
        let (mut pages, gap) = (range.first..range.end(), LEAST_GAPS[usize::from(self.0)]);
        std::iter::from_fn(move || {
            let page = pages.find(|&page| self.keeps(Self::hash(range.file, page)))?;
            pages.start = page.saturating_add(gap);
            Some((page, Self::hash(range.file, page)))
        })
    }
}

impl From<u8> for Sampling {
    fn from(shift: u8) -> Self {
        Self(shift.min(Self::MAX_SHIFT))
    }
}

/// What a [`Sampler`] keeps within bounds.
pub trait Sample {
    /// How many distinct pages it holds.
    fn pages(&self) -> usize;

    /// Drops the pages that `sampling` does not keep.
    fn thin(&mut self, sampling: Sampling);
}

/// A table by [`Sampling::hash`].
impl<V> Sample for Map<u64, V> {
    fn pages(&self) -> usize {
        self.len()
    }

    fn thin(&mut self, sampling: Sampling) {
        self.retain(|&hash, _| sampling.keeps(hash));
    }
}

/// The rate of a [`Sample`]. It halves when the sample is full, and is never finer than its input,
/// since the pages that the input skips would seem unused.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sampler {
    sampling: Sampling,
    /// The coarsest sample that input has come with since [`Self::forget_input`].
    coarsest_input: Sampling,
}

impl Sampler {
    /// A sampler for a sample that is still empty.
    pub fn starting_at(sampling: Sampling) -> Self {
        Self { sampling, coarsest_input: Sampling::EXACT }
    }

    /// The present rate.
    pub fn sampling(self) -> Sampling {
        self.sampling
    }

    /// Whether the page with this [`Sampling::hash`] belongs in the sample.
    pub fn keeps(self, hash: u64) -> bool {
        self.sampling.keeps(hash)
    }

    /// Prepares for input that was itself sampled. Returns how many times the rate halved.
    pub fn follow(&mut self, input: Sampling, sample: &mut impl Sample) -> u8 {
        self.coarsest_input = self.coarsest_input.max(input);
        self.coarsen(input, sample)
    }

    /// Halves the rate if the sample has `capacity` pages or more, and says whether it did. The
    /// sample can still be full, if its pages were picked for their hashes.
    pub fn halve_if_full(&mut self, capacity: usize, sample: &mut impl Sample) -> bool {
        sample.pages() >= capacity && self.coarsen(Sampling::from(self.sampling.0 + 1), sample) > 0
    }

    /// Doubles the rate up to `times` times, as far as recent input allows. Says whether it did.
    pub fn refine(&mut self, times: u8) -> bool {
        let finer = Sampling(self.sampling.0.saturating_sub(times)).max(self.coarsest_input);
        finer < std::mem::replace(&mut self.sampling, finer)
    }

    /// Lets the input so far no longer hold back [`Self::refine`].
    pub fn forget_input(&mut self) {
        self.coarsest_input = Sampling::EXACT;
    }

    fn coarsen(&mut self, sampling: Sampling, sample: &mut impl Sample) -> u8 {
        let halvings = sampling.0.saturating_sub(self.sampling.0);
        if halvings > 0 {
            self.sampling = sampling;
            sample.thin(sampling);
        }
        halvings
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipping_ahead_misses_no_sampled_page() {
        for (shift, file) in (0..14).zip((1..).map(|it| FileId(it * 0x1234_5678_9abc))) {
            let sampling = Sampling::from(shift);
            let kept = (7..60_007).filter(|&page| sampling.keeps(Sampling::hash(file, page)));
            let found = sampling.pages(PageRange { file, first: 7, pages: 60_000 });
            assert!(found.map(|(page, _)| page).eq(kept), "{shift}");
        }
    }

    #[test]
    fn a_full_sample_halves_and_holds_just_what_its_rate_keeps() {
        let (mut sampler, mut sample) = (Sampler::default(), Map::default());
        let range = PageRange { file: FileId(7), first: 0, pages: 1000 };
        for (page, hash) in Sampling::EXACT.pages(range) {
            if sampler.keeps(hash) {
                sample.insert(hash, page);
                sampler.halve_if_full(100, &mut sample);
            }
        }
        assert_eq!(sampler.sampling(), Sampling::from(4));
        assert_eq!(sampler.sampling(), Sampling::fitting(1000, 100));
        assert_eq!(
            sample,
            Sampling::from(4).pages(range).map(|(page, hash)| (hash, page)).collect()
        );
    }

    #[test]
    fn the_rate_is_never_finer_than_recent_input() {
        let (mut sampler, mut sample) = (Sampler::default(), Map::<u64, ()>::default());
        assert_eq!(sampler.follow(Sampling::from(5), &mut sample), 5);
        assert!(!sampler.refine(4));
        sampler.forget_input();
        assert_eq!(sampler.follow(Sampling::from(3), &mut sample), 0);
        assert!(sampler.refine(4));
        assert_eq!(sampler.sampling(), Sampling::from(3));
    }

    #[test]
    fn power_of_two_strides_are_sampled_at_the_stated_rate() {
        for stride in [1, 2, 16, 512, 4096] {
            let hashes = (0..16_000).map(|step| Sampling::hash(FileId(7), step * stride));
            let kept = hashes.filter(|&hash| Sampling::from(4).keeps(hash)).count();
            assert!((970..=1030).contains(&kept), "stride {stride}: {kept}");
        }
    }
}
