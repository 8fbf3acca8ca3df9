//! Counts distinct pages: exactly up to 2,048, and beyond that from a sample that halves when full.
//!
//! Capture's sampling rate varies. A page is here if the finest sample under which it was ever
//! touched keeps it, so each page stands for as many as that sample's scale. A spell of coarse
//! sampling therefore costs nothing that was, or will be, seen more finely.

use ampd_policies::Sampling;

const CAPACITY: usize = 2048;
const CAPACITY_SHRUNK: usize = 32;

#[derive(Clone, Debug, Default)]
pub struct DistinctPages {
    /// The finest sample that there is room for.
    finest: Sampling,
    /// The top halves of the pages' hashes, ascending, so a coarser sample is a prefix.
    hashes: Vec<u32>,
    /// For each of `hashes`, the finest sample that it came with.
    samplings: Vec<Sampling>,
    estimate: u64,
}

impl DistinctPages {
    /// Takes in a page that `sampling` kept.
    pub fn insert(&mut self, hash: u64, sampling: Sampling) {
        if !self.finest.keeps(hash) {
            return;
        }
        let (top, scale) = ((hash >> 32) as u32, sampling.max(self.finest).scale());
        match self.hashes.binary_search(&top) {
            Ok(known) if sampling < self.samplings[known] => {
                let old = std::mem::replace(&mut self.samplings[known], sampling);
                self.estimate -= old.max(self.finest).scale() - scale;
            }
            Ok(_) => {}
            Err(position) if self.hashes.len() < CAPACITY => {
                self.hashes.insert(position, top);
                self.samplings.insert(position, sampling);
                self.estimate += scale;
            }
            Err(_) => {
                // A sample of 2^-31 has room for two hashes, so this ends.
                self.halve();
                self.insert(hash, sampling);
            }
        }
    }

    pub fn estimate(&self) -> u64 {
        self.estimate
    }

    /// Trades accuracy for memory.
    pub fn shrink(&mut self) {
        while self.hashes.len() > CAPACITY_SHRUNK {
            self.halve();
        }
        self.hashes.shrink_to_fit();
        self.samplings.shrink_to_fit();
    }

    pub fn heap_bytes(&self) -> usize {
        self.hashes.capacity() * size_of::<u32>() + self.samplings.capacity()
    }

    fn halve(&mut self) {
        self.finest = self.finest.coarser();
        let kept = self.hashes.partition_point(|&top| self.finest.keeps(u64::from(top) << 32));
        self.hashes.truncate(kept);
        self.samplings.truncate(kept);
        self.estimate = self.samplings.iter().map(|&own| own.max(self.finest).scale()).sum();
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::{FileId, PageRange};

    use super::*;

    fn count(pages: impl Iterator<Item = u64>) -> u64 {
        let mut distinct = DistinctPages::default();
        pages.for_each(|page| distinct.insert(Sampling::hash(FileId(9), page), Sampling::EXACT));
        distinct.estimate()
    }

    #[test]
    fn small_sets_are_exact() {
        assert_eq!(count((0..2048).chain(0..2048)), 2048);
    }

    #[test]
    fn a_changing_rate_distorts_neither_a_loop_nor_one_pass() {
        let count = |parts: [(u64, u8); 3]| {
            let mut distinct = DistinctPages::default();
            for (first, sampling) in parts.map(|(first, shift)| (first, Sampling::from(shift))) {
                let pages = sampling.pages(PageRange { file: FileId(9), first, pages: 1500 });
                pages.for_each(|(_, hash)| distinct.insert(hash, sampling));
            }
            distinct.estimate()
        };
        assert_eq!(count([(0, 10), (0, 0), (0, 9)]), 1500);
        assert!(count([(0, 2), (1500, 6), (3000, 0)]).abs_diff(4500) < 130);
    }

    #[test]
    fn large_sets_are_close() {
        assert!(count(0..100_000).abs_diff(100_000) < 500);
        assert!(count((0..100_000).map(|step| step * step)).abs_diff(100_000) < 6000);
    }
}
