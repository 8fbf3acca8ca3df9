//! The table of files: each one's path and counts, and how to open it, in about 90 bytes.

use std::sync::Arc;

use ampd_policies::{FileId, Map, table_size};
use itertools::Itertools;

use super::directories::{DirectoryView, tree};
use super::share::Share;
use super::snapshot::FileView;
use super::tally::{Tally, least_quarter};
use crate::events::{COUNTERS, FileAccess, FileKind, Insertion, Locator, Name};
use crate::support::path_store::{NO_PATH, PathStore};

const MAX_FILES: usize = table_size(17);
/// Long paths and renames fill the store before the table.
const MAX_PATH_BYTES: usize = 12 << 20;
/// How many files a snapshot lists.
const LISTED: usize = 1000;
const LISTED_DIRECTORIES: usize = 200;

#[derive(Clone, Copy, Debug, Default)]
struct File {
    counts: Counts,
    path: u32,
    last_used: u32,
    kind: FileKind,
    /// The rest is a [`FileAccess`], packed. A file that cannot be advised has no path here.
    open_path: u32,
    inode: u64,
    device: u32,
    generation: u32,
    reader: u32,
    pages: u32,
    readahead: u16,
    under_reader: bool,
}

/// A tally in half the room. Few files ever outgrow it.
#[derive(Clone, Copy, Debug, Default)]
struct Counts([u32; COUNTERS.len()]);

impl Counts {
    fn of(tally: Tally) -> Option<Self> {
        let counts = tally.values();
        counts.iter().all(|&it| it <= u32::MAX.into()).then(|| Self(counts.map(|it| it as u32)))
    }

    fn plus(self, mut tally: Tally) -> Tally {
        tally += Tally::from_values(self.0.map(u64::from));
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
    /// Those that have lately lost their rows.
    pub forgotten: Vec<FileId>,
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

    /// Takes in what else is known of a file that has just been named.
    pub fn set_kind(&mut self, id: FileId, kind: FileKind, access: Option<&FileAccess>) {
        let Some(file) = self.files.get_mut(&id) else { return };
        file.kind = kind;
        let Some(&FileAccess { ref locator, readahead, pages }) = access else {
            return file.open_path = NO_PATH;
        };
        let Locator { ref path, under_reader, reader, device, inode, generation } = *locator;
        let mut known = [file.path, file.open_path].into_iter();
        let known = known.find(|&at| self.paths.get(at).as_ref() == Some(path));
        let open_path = known.unwrap_or_else(|| self.paths.add(path));
        let generation = generation.unwrap_or(0);
        *file = File {
            open_path,
            inode,
            device,
            generation,
            reader,
            pages,
            readahead,
            under_reader,
            ..*file
        };
    }

    /// Takes in a miss, and says whether the use of its pages can be seen. A filesystem's use of its
    /// own metadata cannot.
    pub fn note_miss(&mut self, miss: &Insertion) -> bool {
        let Some(file) = self.files.get_mut(&miss.range.file) else { return true };
        file.reader = miss.process.0;
        file.pages = file.pages.max(miss.range.end().try_into().unwrap_or(u32::MAX));
        if miss.is_leased {
            (file.open_path, file.kind) = (NO_PATH, FileKind::Unadvisable);
        }
        file.kind != FileKind::Special || file.counts.plus(Tally::default()).references > 0
    }

    /// The readahead size of a file's disk, in pages, if the file can be advised.
    pub fn readahead(&self, id: FileId) -> Option<u64> {
        self.files.get(&id).filter(|it| it.open_path != NO_PATH).map(|it| it.readahead.into())
    }

    /// The device of a file's filesystem and the file's size in pages, if it can be advised.
    pub fn extent(&self, id: FileId) -> Option<(u32, u64)> {
        self.files
            .get(&id)
            .filter(|it| it.open_path != NO_PATH)
            .map(|it| (it.device, it.pages.into()))
    }

    /// How to open a file, if it can be advised.
    pub fn locator(&self, id: FileId) -> Option<Locator> {
        let &File { open_path, under_reader, reader, device, inode, generation, .. } =
            self.files.get(&id)?;
        let (path, generation) = (self.paths.get(open_path)?, Some(generation));
        Some(Locator { path, under_reader, reader, device, inode, generation })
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

    pub fn kind(&self, id: FileId) -> FileKind {
        self.files.get(&id).map(|file| file.kind).unwrap_or_default()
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
        let tallies = self.files.iter().map(|(&id, file)| (id, self.tally(id, file)));
        let mut used = 0;
        let rows = tallies.filter(|(_, tally)| !tally.is_zero()).inspect(|_| used += 1);
        let top = rows.k_largest_by_key(self.share.of(LISTED, 32), |&(id, it)| (it.rank(), id));
        let others = self.evicted + used - top.len() as u64;
        (top.map(|(id, tally)| self.view(id, tally)).collect(), others)
    }

    pub fn directories(&self) -> Arc<[DirectoryView]> {
        let files = self.files.iter().filter_map(|(&id, file)| {
            Some((self.paths.directory(file.path)?, self.tally(id, file)))
                .filter(|it| !it.1.is_zero())
        });
        tree(files, self.share.of(LISTED_DIRECTORIES, 16))
    }

    pub fn view(&self, id: FileId, tally: Tally) -> FileView {
        FileView { id, path: self.path(id), kind: self.kind(id), tally }
    }

    fn entry(&mut self, id: FileId, second: u32) -> &mut File {
        if self.is_full() && !self.files.contains_key(&id) {
            self.evict(second);
        }
        let new = File { path: NO_PATH, open_path: NO_PATH, ..File::default() };
        let file = self.files.entry(id).or_insert(new);
        file.last_used = second;
        file
    }

    fn evict(&mut self, second: u32) {
        // Nobody takes those of a recording or a cgroup.
        self.forgotten.truncate(self.files.len());
        let rows = self.files.iter().map(|(&id, file)| {
            (self.tally(id, file).significance(second.saturating_sub(file.last_used)), id)
        });
        for id in least_quarter(rows) {
            self.forgotten.push(id);
            let was_used = self.files.remove(&id).is_some_and(|it| !self.tally(id, &it).is_zero());
            self.carried.remove(&id);
            self.evicted += u64::from(was_used);
        }
        // Refilling clears the marks that removal leaves, which would make the table grow.
        let kept: Vec<_> = self.files.drain().collect();
        let old = std::mem::take(&mut self.paths);
        for (id, file) in kept {
            let path = self.paths.carry_over(&old, file.path);
            let is_same = file.open_path == file.path;
            let open_path =
                if is_same { path } else { self.paths.carry_over(&old, file.open_path) };
            self.files.insert(id, File { path, open_path, ..file });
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
            let tally = Tally::from_values([3 << 30, step, 1, 7]);
            files.count(FileId(1), tally, 0);
            all += tally;
            assert_eq!(files.views().0[0].tally, all);
        }
    }
}
