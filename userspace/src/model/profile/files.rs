//! Every file's path and counts, in about 50 bytes each.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use ampd_policies::{FileId, Map};

use super::share::Share;
use super::snapshot::FileView;
use super::tally::{Tally, least_quarter};
use crate::events::Name;
use crate::support::path_store::{NO_PATH, PathStore};

/// Just under what a table of 2^17 slots holds, so that it never doubles again.
const MAX_FILES: usize = 114_000;
/// Long paths and renames fill the store before the table.
const MAX_PATH_BYTES: usize = 12 << 20;
/// How many files a snapshot lists.
const LISTED: usize = 1000;

#[derive(Clone, Copy, Debug)]
struct File {
    counts: Counts,
    path: u32,
    last_used: u32,
}

/// A tally in half the room. Few files ever outgrow it.
#[derive(Clone, Copy, Debug, Default)]
struct Counts([u32; 4]);

impl Counts {
    fn of(Tally { references, writes, pages_read, micros_waited }: Tally) -> Option<Self> {
        let counts = [references, writes, pages_read, micros_waited];
        counts.iter().all(|&it| it <= u32::MAX.into()).then(|| Self(counts.map(|it| it as u32)))
    }

    fn plus(self, mut tally: Tally) -> Tally {
        let [references, writes, pages_read, micros_waited] = self.0.map(u64::from);
        tally += Tally { references, writes, pages_read, micros_waited };
        tally
    }
}

#[derive(Clone, Debug, Default)]
pub struct Files {
    files: Map<FileId, File>,
    /// What has overflowed from the files' counts.
    carried: Map<FileId, Tally>,
    paths: PathStore,
    evicted: u64,
    share: Share,
}

impl Files {
    /// Names a file, and says whether a view may be showing it under another name.
    pub fn describe(&mut self, id: FileId, path: &[u8], second: u32) -> bool {
        let old = self.path(id);
        if old.as_deref() == Some(path) {
            return false;
        }
        while self.paths.bytes() > self.share.of(MAX_PATH_BYTES, 0) {
            self.evict(second);
        }
        self.entry(id, second);
        let path = self.paths.add(path);
        self.entry(id, second).path = path;
        old.is_some()
    }

    pub fn count(&mut self, id: FileId, tally: Tally, second: u32) {
        let file = self.entry(id, second);
        let sum = file.counts.plus(tally);
        let fitted = Counts::of(sum);
        file.counts = fitted.unwrap_or_default();
        if fitted.is_none() {
            *self.carried.entry(id).or_default() += sum;
        }
    }

    fn tally(&self, id: FileId, file: &File) -> Tally {
        file.counts.plus(self.carried.get(&id).copied().unwrap_or_default())
    }

    pub fn path(&self, id: FileId) -> Option<Name> {
        self.paths.get(self.files.get(&id)?.path)
    }

    pub fn is_named(&self, id: FileId) -> bool {
        self.files.get(&id).is_some_and(|file| file.path != NO_PATH)
    }

    pub fn keep_to(&mut self, share: Share, second: u32) {
        self.share = share;
        while self.is_full() {
            self.evict(second);
        }
        self.files.shrink_to_fit();
    }

    fn is_full(&self) -> bool {
        self.files.len() >= self.share.of(MAX_FILES, 1)
    }

    /// The costliest files, and how many others there have been.
    pub fn views(&self) -> (Arc<[FileView]>, u64) {
        let listed = self.share.of(LISTED, 32);
        let mut top = BinaryHeap::with_capacity(listed);
        let mut used = 0;
        let tallies = self.files.iter().map(|(&id, file)| (id, self.tally(id, file)));
        for (id, tally) in tallies.filter(|(_, tally)| !tally.is_zero()) {
            used += 1;
            let row = Reverse((tally.rank(), id));
            if top.len() < listed {
                top.push(row);
            } else if let Some(mut least) = top.peek_mut()
                && row < *least
            {
                *least = row;
            }
        }
        let others = self.evicted + used - top.len() as u64;
        let view = |Reverse((_, id))| FileView {
            id,
            path: self.path(id),
            tally: self.tally(id, &self.files[&id]),
        };
        (top.into_sorted_vec().into_iter().map(view).collect(), others)
    }

    fn entry(&mut self, id: FileId, second: u32) -> &mut File {
        if self.is_full() && !self.files.contains_key(&id) {
            self.evict(second);
        }
        let new = File { counts: Counts::default(), path: NO_PATH, last_used: second };
        let file = self.files.entry(id).or_insert(new);
        file.last_used = second;
        file
    }

    fn evict(&mut self, second: u32) {
        let rows = self.files.iter().map(|(&id, file)| {
            (self.tally(id, file).significance(second.saturating_sub(file.last_used)), id)
        });
        for id in least_quarter(rows) {
            let was_used = self.files.remove(&id).is_some_and(|it| !self.tally(id, &it).is_zero());
            self.carried.remove(&id);
            self.evicted += u64::from(was_used);
        }
        // Refilling clears the marks that removal leaves, which would make the table grow.
        let kept: Vec<_> = self.files.drain().collect();
        let old = std::mem::take(&mut self.paths);
        for (id, file) in kept {
            let path = self.paths.carry_over(&old, file.path);
            self.files.insert(id, File { path, ..file });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_that_outgrow_a_row_stay_exact() {
        let (mut files, mut all) = (Files::default(), Tally::default());
        for step in 1..=9 {
            let tally =
                Tally { references: 3 << 30, writes: step, pages_read: 1, micros_waited: 7 };
            files.count(FileId(1), tally, 0);
            all += tally;
            assert_eq!(files.views().0[0].tally, all);
        }
    }
}
