//! LRU's misses at every size from one pass, by stack distance (Mattson and others, 1970).

use ampd_policies::Map;
use ftree::FenwickTree;

/// How far down the LRU stack each repeat was found.
#[derive(Debug)]
pub struct Distances {
    /// The least cache size at which each repeat hits, ascending.
    repeats: Vec<u32>,
    pub distinct: u64,
    /// The pages that were read before any write to them.
    first_reads: u64,
}

impl Distances {
    /// Each page comes with whether it is written. That takes room, but needs no read.
    pub fn of(pages: &[(u64, bool)]) -> Self {
        // A Fenwick tree over time, which marks the latest reference to each page.
        let mut latest = FenwickTree::from_iter(vec![0_u32; pages.len()]);
        let mut last_seen = Map::default();
        let (mut repeats, mut first_reads) = (Vec::new(), 0);
        for (now, &(page, is_write)) in pages.iter().enumerate() {
            if let Some(then) = last_seen.insert(page, now) {
                repeats.extend(
                    (!is_write).then(|| last_seen.len() as u32 - latest.prefix_sum(then, 0)),
                );
                latest.sub_at(then, 1);
            } else {
                first_reads += u64::from(!is_write);
            }
            latest.add_at(now, 1);
        }
        repeats.sort_unstable();
        Self { repeats, distinct: last_seen.len() as u64, first_reads }
    }

    pub fn misses(&self, size: u64) -> u64 {
        let hits = self.repeats.partition_point(|&distance| u64::from(distance) <= size);
        self.first_reads + (self.repeats.len() - hits) as u64
    }

    /// The least size at which at most `tolerated` repeats miss.
    pub fn size_for(&self, tolerated: usize) -> u64 {
        self.repeats.iter().nth_back(tolerated).map_or(0, |&distance| distance.into())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::support::property_tests::seeded())]

        #[test]
        fn misses_are_those_of_a_plain_lru_cache(
            pages in prop::collection::vec((0_u64..24, any::<bool>()), 0..200),
            size in 0_usize..26,
        ) {
            let (mut cache, mut misses) = (Vec::new(), 0);
            for &(page, is_write) in &pages {
                misses += u64::from(!is_write && !cache.contains(&page));
                cache.retain(|&cached| cached != page);
                cache.insert(0, page);
                cache.truncate(size);
            }
            prop_assert_eq!(Distances::of(&pages).misses(size as u64), misses);
        }
    }
}
