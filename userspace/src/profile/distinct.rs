//! Counts distinct pages: exactly up to 2,048, and beyond that from a sample that halves when full.

use ampd_policies::Sampling;

const CAPACITY: usize = 2048;

#[derive(Clone, Debug, Default)]
pub struct DistinctPages {
    sampling: Sampling,
    /// The top halves of the sampled pages' hashes, ascending, so a coarser sample is a prefix.
    hashes: Vec<u32>,
    /// The count from a finer sample. The truth cannot have fallen since.
    floor: u64,
}

impl DistinctPages {
    /// Pages will from now on arrive from a sample as coarse as this.
    pub fn expect(&mut self, sampling: Sampling) {
        if sampling > self.sampling {
            self.floor = self.estimate();
            self.sampling = sampling;
            let kept = self.hashes.partition_point(|&top| sampling.keeps(u64::from(top) << 32));
            self.hashes.truncate(kept);
        }
    }

    pub fn insert(&mut self, hash: u64) {
        let top = (hash >> 32) as u32;
        if !self.sampling.keeps(hash) {
            return;
        }
        let Err(position) = self.hashes.binary_search(&top) else { return };
        if self.hashes.len() < CAPACITY {
            self.hashes.insert(position, top);
        } else {
            // A sample of 2^-31 has room for two hashes, so this ends.
            self.expect(self.sampling.coarser());
            self.insert(hash);
        }
    }

    pub fn estimate(&self) -> u64 {
        self.floor.max(self.hashes.len() as u64 * self.sampling.scale())
    }

    /// Trades accuracy for memory.
    pub fn shrink(&mut self) {
        while self.hashes.len() > 32 {
            self.expect(self.sampling.coarser());
        }
        self.hashes.shrink_to_fit();
    }

    pub fn heap_bytes(&self) -> usize {
        self.hashes.capacity() * size_of::<u32>()
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::FileId;

    use super::*;

    fn count(pages: impl Iterator<Item = u64>) -> u64 {
        let mut distinct = DistinctPages::default();
        pages.for_each(|page| distinct.insert(Sampling::hash(FileId(9), page)));
        distinct.estimate()
    }

    #[test]
    fn small_sets_are_exact() {
        assert_eq!(count((0..2048).chain(0..2048)), 2048);
    }

    #[test]
    fn large_sets_are_close() {
        assert!(count(0..100_000).abs_diff(100_000) < 500);
        assert!(count((0..100_000).map(|step| step * step)).abs_diff(100_000) < 6000);
    }
}
