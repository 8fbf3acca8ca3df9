//! The files that the probes have named.

use ampd_ebpf::{FileName, Pages, TMPFS_MAGIC, context, flag};
use ampd_policies::{FileId, Map};

use crate::events::Name;
use crate::os::Locator;
use crate::os::mounts::{InnerFile, Mounts, Namespace};
use crate::support::path_store::PathStore;

/// When the table has this many slots and is full, the half that has gone longest without a miss is
/// forgotten. The first is for the least memory.
const SLOTS: [u64; 2] = [1 << 15, 1 << 17];
/// The same happens when their paths, with those that they had before, take this much.
const MAX_PATH_BYTES: usize = 16 << 20;
const FUSE_MAGIC: u64 = 0x6573_5546;

/// Whether a file can be opened and advised.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Ordinary,
    /// tmpfs: there is no disk to drop pages to.
    InMemory,
    /// Filesystem metadata; FUSE, whose server could block us; or a file with a lease.
    Untouchable,
}

/// A [`Locator`], packed.
struct Entry {
    path: u32,
    inode: u64,
    device: u32,
    generation: u32,
    reader: u32,
    last_use: u32,
    /// Its disk's readahead size, in pages.
    readahead: u16,
    under_reader: bool,
    kind: Kind,
}

pub struct KnownFiles {
    entries: Map<FileId, Entry>,
    max_files: usize,
    paths: PathStore,
    pub mounts: Mounts,
    pub own_namespace: Namespace,
    uses: u32,
}

impl KnownFiles {
    pub fn new() -> Self {
        let own_namespace = Namespace::of(std::process::id()).unwrap_or_default();
        Self {
            entries: Map::default(),
            max_files: files_for(u64::MAX),
            paths: PathStore::default(),
            mounts: Mounts::default(),
            own_namespace,
            uses: 0,
        }
    }

    /// Takes in a file that a process in `namespace` used. Returns the path as it sees it.
    pub fn learn(&mut self, record: &FileName, names: &[u8], namespace: Namespace) -> Name {
        let mut inner = if record.whole == 0 { b"...".to_vec() } else { Vec::new() };
        for name in names.rsplit(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            inner.push(b'/');
            inner.extend_from_slice(name);
        }
        let device = record.device;
        let own_table = self.mounts.table(self.own_namespace, std::process::id());
        let own = own_table.locate(device, &inner).map(Name::from);
        let namespace = namespace.updated(record.pid);
        let file = InnerFile { device, path: &inner, inode: record.inode };
        let overlaid = self.mounts.through_overlay(namespace, record.pid, file);
        let table = self.mounts.table(namespace, record.pid);
        let theirs = match overlaid {
            None if namespace == self.own_namespace => None,
            None => table.locate(device, &inner).map(Name::from),
            Some(path) => Some(path.into()),
        };
        let is_regular = u32::from(record.mode) & libc::S_IFMT == libc::S_IFREG;
        let kind = match record.magic {
            TMPFS_MAGIC => Kind::InMemory,
            magic if magic == FUSE_MAGIC || !is_regular => Kind::Untouchable,
            _ => Kind::Ordinary,
        };
        let under_reader = own.is_none();
        let path = own.or(theirs.clone()).unwrap_or_else(|| inner.into());
        let shown = match is_regular {
            true => theirs.unwrap_or_else(|| path.clone()),
            false => b"[filesystem metadata]"[..].into(),
        };
        self.uses = self.uses.wrapping_add(1);
        let FileName { inode, generation, pid: reader, .. } = *record;
        let (last_use, readahead) = (self.uses, record.readahead.try_into().unwrap_or(u16::MAX));
        // Each process that maps a library announces it again.
        let known = self.entries.get(&FileId(record.file)).map(|entry| entry.path);
        let same = known.filter(|&at| self.paths.get(at).as_ref() == Some(&path));
        let entry = Entry {
            path: same.unwrap_or_else(|| self.paths.add(&path)),
            inode,
            device,
            generation,
            reader,
            last_use,
            readahead,
            under_reader,
            kind,
        };
        self.entries.insert(FileId(record.file), entry);
        shown
    }

    /// Notes a miss, and returns whether the file can be advised.
    pub fn note_miss(&mut self, miss: &Pages) -> bool {
        self.entries.get_mut(&FileId(miss.file)).is_some_and(|entry| {
            self.uses = self.uses.wrapping_add(1);
            entry.last_use = self.uses;
            if miss.context != context::FOREIGN {
                entry.reader = miss.pid;
            }
            if miss.flags & flag::LEASED != 0 {
                entry.kind = Kind::Untouchable;
            }
            entry.kind == Kind::Ordinary
        })
    }

    pub fn locator(&self, file: FileId) -> Option<Locator> {
        let entry = self.entries.get(&file).filter(|entry| entry.kind != Kind::Untouchable)?;
        Some(Locator {
            path: self.paths.get(entry.path)?,
            under_reader: entry.under_reader,
            reader: entry.reader,
            device: entry.device,
            inode: entry.inode,
            generation: Some(entry.generation),
        })
    }

    pub fn readahead(&self, file: FileId) -> Option<u64> {
        self.entries.get(&file).map(|entry| entry.readahead.into())
    }

    /// Sizes the table for a target with this many pages of memory.
    pub fn fit(&mut self, pages: u64) {
        self.max_files = files_for(pages);
    }

    /// Keeps the table within its bound, and tells `forgotten` of each file that goes.
    pub fn make_room(&mut self, mut forgotten: impl FnMut(FileId)) {
        if self.entries.len() < self.max_files && self.paths.bytes() < MAX_PATH_BYTES {
            return;
        }
        let now = self.uses;
        let age = |entry: &Entry| now.wrapping_sub(entry.last_use);
        let mut ages: Vec<u32> = self.entries.values().map(age).collect();
        let median = *ages.select_nth_unstable(self.entries.len() / 2).1;
        // Rebuilding clears the marks of removed entries, which would double the table.
        let (mut kept, old) = (Vec::with_capacity(ages.len() / 2), std::mem::take(&mut self.paths));
        for (file, entry) in self.entries.drain() {
            if age(&entry) < median {
                let path = self.paths.carry_over(&old, entry.path);
                kept.push((file, Entry { path, ..entry }));
            } else {
                forgotten(file);
            }
        }
        self.entries.extend(kept);
    }
}

/// Only a cached file can be advised, and each takes a page. A hash table doubles at 7/8 full.
fn files_for(pages: u64) -> usize {
    pages.clamp(SLOTS[0], SLOTS[1]).next_power_of_two() as usize * 87 / 100
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_cache_gets_a_small_table_that_never_doubles() {
        for (mebibytes, slots) in [(16, 1 << 15), (256, 1 << 16), (300, 1 << 17), (9999, 1 << 17)] {
            let files = files_for(mebibytes << 8);
            let table = Map::<u64, ()>::with_capacity_and_hasher(files + 1, Default::default());
            assert!((slots * 4 / 5..slots).contains(&table.capacity()), "{mebibytes} MiB");
        }
    }
}
