//! Sharing binaries between processes, and unwind tables between copies of a binary.

use std::fs::File;
use std::sync::{Arc, Weak};

use ampd_ebpf::mix;
use ampd_policies::Map;
use lru::LruCache;
use parking_lot::Mutex;
use smart_default::SmartDefault;

use super::space::{Binary, Code, present_view};
use super::table::Table;
use crate::events::Name;
use crate::stacks::symbols::{Module, Version};
use crate::support::recent;

/// Tables that no live process uses are dropped when all tables together pass this size.
const IDLE_BYTES: usize = 8 << 20;
/// The bound on all tables. One may take half of what is left, so large ones leave room for small.
const MAX_BYTES: usize = 128 << 20;
/// What a binary takes beside its table, roughly.
const BINARY_BYTES: usize = 4096;
const MAX_IDENTITIES: usize = 1 << 15;

/// A descriptor is held only while a process maps the binary. Its table stays longer, for the next
/// short process. No file is read under the lock.
#[derive(Default)]
pub struct Binaries(Mutex<Shared>);

#[derive(SmartDefault)]
struct Shared {
    known: Map<Version, (Arc<Table>, Weak<Binary>)>,
    /// By digest. Each container's mount of an image shows its files as different ones.
    tables: Map<u64, Weak<Table>>,
    /// The digest of the first binary to have each identity.
    #[default(recent(MAX_IDENTITIES))]
    first_digests: LruCache<u64, u64>,
    #[default(MAX_BYTES)]
    max_bytes: usize,
}

impl Binaries {
    pub fn code(&self, path: Name, file: Option<File>, pid: u32) -> Code {
        match file.and_then(|file| self.binary(&path, file, pid)) {
            Some(binary) => Code::Binary(binary),
            None => Code::Unreadable(path),
        }
    }

    fn binary(&self, path: &Name, file: File, pid: u32) -> Option<Arc<Binary>> {
        let (version, file) = (Version::of(&file)?, Arc::new(file));
        let known = self.0.lock().known.get(&version).cloned();
        if let Some(binary) = known.as_ref().and_then(|(_, binary)| binary.upgrade()) {
            return Some(binary);
        }
        let table = known.map(|(table, _)| table).filter(|table| !table.lacks_rules);
        let table =
            table.or_else(|| Table::read(file.clone()).map(|it| self.0.lock().share(it)))?;
        let (path, build_id, view) = (path.clone(), table.build_id.clone(), present_view(pid));
        let module = Module { path, file, version, build_id, view };
        let binary = Arc::new(Binary { module: Arc::new(module), table: table.clone() });
        self.0.lock().known.insert(version, (table, Arc::downgrade(&binary)));
        Some(binary)
    }
}

impl Shared {
    fn share(&mut self, mut table: Table) -> Arc<Table> {
        let shared = self.tables.get(&table.digest).and_then(Weak::upgrade);
        let room = self.make_room();
        if let Some(shared) = shared.filter(|shared| !shared.lacks_rules) {
            return shared;
        }
        // Two binaries with one build ID must not share their contexts.
        if *self.first_digests.get_or_insert(table.identity, || table.digest) != table.digest {
            table.identity = mix(table.identity, table.digest);
        }
        table.index(room / 2);
        let table = Arc::new(table);
        self.tables.insert(table.digest, Arc::downgrade(&table));
        table
    }

    /// Returns the bytes that are left.
    fn make_room(&mut self) -> usize {
        if self.bytes() > IDLE_BYTES.min(self.max_bytes / 2) {
            self.known.retain(|_, (_, binary)| binary.strong_count() > 0);
            self.tables.retain(|_, table| table.strong_count() > 0);
        }
        if self.bytes() > self.max_bytes / 2 {
            self.tables.values().filter_map(Weak::upgrade).for_each(|table| table.forget_rows());
        }
        self.max_bytes.saturating_sub(self.bytes())
    }

    fn bytes(&self) -> usize {
        let tables = self.tables.values().filter_map(Weak::upgrade);
        tables.map(|table| table.bytes()).sum::<usize>() + self.known.len() * BINARY_BYTES
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    /// A new copy of the shell, with its build ID, and this many bytes more.
    fn shell(binaries: &Binaries, padding: usize) -> Arc<Binary> {
        let mut copy = tempfile::tempfile().unwrap();
        copy.write_all(&[std::fs::read("/bin/sh").unwrap(), vec![0; padding]].concat()).unwrap();
        binaries.binary(&b"sh"[..].into(), copy, std::process::id()).unwrap()
    }

    #[test]
    fn copies_share_a_table_and_others_with_their_build_id_do_not() {
        let binaries = Binaries::default();
        let [first, copy, other] = [0, 0, 1].map(|padding| shell(&binaries, padding));
        assert!(Arc::ptr_eq(&first.table, &copy.table) && !Arc::ptr_eq(&first, &copy));
        assert_eq!(first.table.build_id, other.table.build_id);
        assert_ne!(first.table.identity, other.table.identity);
    }

    #[test]
    fn tables_in_use_stay_within_the_bound_and_room_is_used_again() {
        let max_bytes = 10 * shell(&Binaries::default(), 0).table.bytes();
        let binaries = Binaries::default();
        binaries.0.lock().max_bytes = max_bytes;
        let mapped = Vec::from_iter((0..30).map(|padding| shell(&binaries, padding)));
        assert!(mapped.iter().map(|it| it.table.bytes()).sum::<usize>() <= max_bytes);
        assert!(!mapped[0].table.lacks_rules && mapped[29].table.lacks_rules);
        drop(mapped);
        assert!(!shell(&binaries, 29).table.lacks_rules);
    }
}
