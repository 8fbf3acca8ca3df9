//! Counts distinct pages: exactly up to 2,048, and beyond that from a sample that halves when full.
//!
//! Capture's sampling rate varies. A page is here if the finest sample under which it was ever
//! touched keeps it, so each page stands for as many as that sample's scale. A spell of coarse
//! sampling therefore costs nothing that was, or will be, seen more finely.
//!
//! A coarse sample of a small file holds only a handful of pages, so there the count is checked
//! against the stretch of the file that the references span.

use ampd_policies::{Sample, Sampler, Sampling};

use super::spans::Spans;

const CAPACITY: usize = 2048;
const CAPACITY_SHRUNK: usize = 32;
/// A sample that has more pages than this in the spans needs no check.
const FEW_SAMPLES: u64 = 256;

#[derive(Clone, Debug, Default)]
pub struct DistinctPages {
    /// The finest sample that there is room for.
    sampler: Sampler,
    seen: Seen,
    /// Of all references, sampled or not.
    pub spans: Spans,
}

#[derive(Clone, Debug, Default)]
struct Seen {
    /// The top halves of the pages' hashes, ascending, so a coarser sample is a prefix.
    hashes: Vec<u32>,
    /// For each of `hashes`, the finest sample that it came with.
    samplings: Vec<Sampling>,
    estimate: u64,
}

impl DistinctPages {
    /// Takes in a page that `sampling` kept.
    pub fn insert(&mut self, hash: u64, sampling: Sampling) {
        if !self.sampler.keeps(hash) {
            return;
        }
        let finest = self.sampler.sampling();
        let (top, scale) = (top_half(hash), sampling.max(finest).scale());
        match self.seen.hashes.binary_search(&top) {
            Ok(known) if sampling < self.seen.samplings[known] => {
                let old = std::mem::replace(&mut self.seen.samplings[known], sampling);
                self.seen.estimate -= old.max(finest).scale() - scale;
            }
            Ok(_) => {}
            Err(position) if self.seen.hashes.len() < CAPACITY => {
                self.seen.hashes.insert(position, top);
                self.seen.samplings.insert(position, sampling);
                self.seen.estimate += scale;
            }
            Err(_) => {
                // A sample of 2^-31 has room for two hashes, so this ends.
                self.sampler.halve_if_full(CAPACITY, &mut self.seen);
                self.insert(hash, sampling);
            }
        }
    }

    /// The count from the sample alone, which takes no time.
    pub fn rough(&self) -> u64 {
        self.seen.estimate
    }

    /// All that the spans hold, if no page of theirs that the sample keeps has gone untouched.
    pub fn estimate(&self) -> u64 {
        let Some(spans) = self.spans.ranges() else { return self.seen.estimate };
        let spanned = spans.iter().map(|span| u64::from(span.pages)).sum();
        let coarsest =
            self.seen.samplings.iter().copied().fold(self.sampler.sampling(), Sampling::max);
        let mut sampled = spans.iter().flat_map(|&span| coarsest.pages(span));
        let is_filled = coarsest > Sampling::EXACT
            && spanned / coarsest.scale() <= FEW_SAMPLES
            && sampled.all(|(_, hash)| self.seen.hashes.binary_search(&top_half(hash)).is_ok());
        if is_filled { spanned } else { self.seen.estimate.min(spanned) }
    }

    /// Trades accuracy for memory.
    pub fn shrink(&mut self) {
        while self.sampler.halve_if_full(CAPACITY_SHRUNK + 1, &mut self.seen) {}
        self.seen.hashes.shrink_to_fit();
        self.seen.samplings.shrink_to_fit();
        self.spans.give_up();
    }

    pub fn heap_bytes(&self) -> usize {
        self.seen.hashes.capacity() * size_of::<u32>()
            + self.seen.samplings.capacity()
            + self.spans.heap_bytes()
    }
}

impl Sample for Seen {
    fn pages(&self) -> usize {
        self.hashes.len()
    }

    fn thin(&mut self, finest: Sampling) {
        let kept = self.hashes.partition_point(|&top| finest.keeps(u64::from(top) << 32));
        self.hashes.truncate(kept);
        self.samplings.truncate(kept);
        self.estimate = self.samplings.iter().map(|&own| own.max(finest).scale()).sum();
    }
}

fn top_half(hash: u64) -> u32 {
    (hash >> 32) as u32
}

#[cfg(test)]
mod tests {
    use ampd_policies::{FileId, PageRange};

    use super::*;

    /// Each reference is a file, a page and the shift of its sample.
    fn count_sampled(references: impl Iterator<Item = (u64, u64, u8)>) -> u64 {
        let mut distinct = DistinctPages::default();
        for (file, first, shift) in references {
            let (range, sampling) =
                (PageRange { file: FileId(file), first, pages: 1 }, Sampling::from(shift));
            distinct.spans.cover(range);
            sampling.pages(range).for_each(|(_, hash)| distinct.insert(hash, sampling));
        }
        distinct.estimate()
    }

    fn count(pages: impl Iterator<Item = u64>) -> u64 {
        count_sampled(pages.map(|page| (9, page, 0)))
    }

    #[test]
    fn small_sets_are_exact_and_large_ones_close() {
        assert_eq!(count((0..2048).chain(0..2048)), 2048);
        assert!(count(0..100_000).abs_diff(100_000) < 500);
        assert!(count((0..100_000).map(|step| step * step)).abs_diff(100_000) < 6000);
    }

    #[test]
    fn a_changing_rate_distorts_neither_a_loop_nor_one_pass() {
        let count = |parts: [(u64, u8); 3]| {
            let pass = |(first, shift)| (first..first + 1500).map(move |page| (9, page, shift));
            count_sampled(parts.into_iter().flat_map(pass))
        };
        assert_eq!(count([(0, 10), (0, 0), (0, 9)]), 1500);
        assert!(count([(0, 2), (1500, 6), (3000, 0)]).abs_diff(4500) < 130);
    }

    #[test]
    fn files_that_are_used_whole_count_whole_however_few_pages_are_sampled() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50 {
            let files = Vec::from_iter((0..random.usize(1..4)).map(|_| random.u64(..)));
            // A young call site sees part of a file finely.
            let early = (0..5000).map(|_| (files[0], random.u64(..8192), 6));
            let later = files.iter().flat_map(|&file| (0..8192).map(move |page| (file, page, 10)));
            assert_eq!(count_sampled(early.chain(later)), 8192 * files.len() as u64);
        }
    }

    #[test]
    fn pages_far_apart_do_not_count_what_lies_between() {
        for file in 0..50 {
            let ends = (0..4096).chain(60_000..64_096).map(|page| (file << 32, page, 8));
            assert!(count_sampled(ends).abs_diff(8192) <= 1024);
        }
    }

    #[test]
    fn one_hot_page_counts_once_even_if_the_sample_keeps_it() {
        let file = FileId(9);
        let (page, _) =
            Sampling::from(10).pages(PageRange { file, first: 0, pages: 4096 }).next().unwrap();
        assert_eq!(count_sampled([(file.0, page, 10)].into_iter()), 1);
    }
}
