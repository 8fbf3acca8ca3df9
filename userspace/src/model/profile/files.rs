//! Every file's path and counts, in about 70 bytes each.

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
    tally: Tally,
    path: u32,
    last_used: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Files {
    files: Map<FileId, File>,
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
        self.entry(id, second).tally += tally;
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
        for (&id, file) in self.files.iter().filter(|(_, file)| !file.tally.is_zero()) {
            used += 1;
            let row = Reverse((file.tally.rank(), id));
            if top.len() < listed {
                top.push(row);
            } else if let Some(mut least) = top.peek_mut()
                && row < *least
            {
                *least = row;
            }
        }
        let others = self.evicted + used - top.len() as u64;
        let view =
            |Reverse((_, id))| FileView { id, path: self.path(id), tally: self.files[&id].tally };
        (top.into_sorted_vec().into_iter().map(view).collect(), others)
    }

    fn entry(&mut self, id: FileId, second: u32) -> &mut File {
        if self.is_full() && !self.files.contains_key(&id) {
            self.evict(second);
        }
        let new = File { tally: Tally::default(), path: NO_PATH, last_used: second };
        let file = self.files.entry(id).or_insert(new);
        file.last_used = second;
        file
    }

    fn evict(&mut self, second: u32) {
        let rows = self.files.iter().map(|(&id, file)| {
            (file.tally.significance(second.saturating_sub(file.last_used)), id)
        });
        for id in least_quarter(rows) {
            let was_used = self.files.remove(&id).is_some_and(|file| !file.tally.is_zero());
            self.evicted += u64::from(was_used);
        }
        // Refilling clears the marks that removal leaves, which would make the table grow.
        let kept: Vec<_> = self.files.drain().collect();
        let old = std::mem::take(&mut self.paths);
        for (id, file) in kept {
            let path = old.get(file.path).map_or(NO_PATH, |path| self.paths.add(&path));
            self.files.insert(id, File { path, ..file });
        }
    }
}
