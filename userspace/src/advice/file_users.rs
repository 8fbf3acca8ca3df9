//! Which caches may know a file, so that news of it need not go to hundreds of advisors.

use ampd_policies::FileId;

pub const MAX_CACHES: usize = 512;
/// Files that share a bucket cost an advisor a needless look, and nothing else.
const BUCKETS: usize = 4096;

type Caches = [u64; MAX_CACHES / 64];

#[derive(smart_default::SmartDefault)]
pub struct FileUsers(#[default(vec![Caches::default(); BUCKETS])] Vec<Caches>);

impl FileUsers {
    pub fn add(&mut self, file: FileId, cache: usize) {
        self.0[bucket(file)][cache / 64] |= 1 << (cache % 64);
    }

    pub fn forget(&mut self, cache: usize) {
        self.0.iter_mut().for_each(|caches| caches[cache / 64] &= !(1 << (cache % 64)));
    }

    pub fn of(&self, file: FileId) -> impl Iterator<Item = usize> + use<> {
        self.0[bucket(file)].into_iter().enumerate().flat_map(|(word, mut bits)| {
            std::iter::from_fn(move || {
                let lowest = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
                bits &= bits - 1;
                Some(64 * word + lowest)
            })
        })
    }
}

fn bucket(file: FileId) -> usize {
    (file.0 >> 32) as usize % BUCKETS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_leads_to_the_caches_that_used_it_until_they_are_replaced() {
        let (mut users, [shared, own]) = (FileUsers::default(), [FileId(1 << 32), FileId(2 << 32)]);
        [0, 63, 64, 511].into_iter().for_each(|cache| users.add(shared, cache));
        users.add(own, 63);
        users.forget(64);
        assert_eq!(
            [shared, own].map(|file| Vec::from_iter(users.of(file))),
            [vec![0, 63, 511], vec![63]]
        );
    }
}
