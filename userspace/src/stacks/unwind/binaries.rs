//! Sharing binaries between processes, and unwind tables between copies of a binary.

use std::fs::File;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use ampd_ebpf::mix;
use ampd_policies::Map;

use super::space::{Binary, Code, present_view};
use super::table::Table;
use crate::events::Name;
use crate::stacks::symbols::{Module, Version};

/// Tables that no live process uses are dropped when all tables together pass this size.
const IDLE_BYTES: usize = 8 << 20;
/// The bound on all tables. One may take half of what is left, so large ones leave room for small.
const MAX_BYTES: usize = 128 << 20;
/// What a binary takes beside its table, roughly.
const BINARY_BYTES: usize = 4096;
/// The claims to an identity are forgotten when there are this many.
const MAX_CLAIMS: usize = 1 << 15;

/// A descriptor is held only while a process maps the binary. Its table stays longer, for the next
/// short process.
pub struct Binaries {
    known: Map<Version, (Rc<Table>, Weak<Binary>)>,
    /// By digest. Each container's mount of an image shows its files as different ones.
    tables: Map<u64, Weak<Table>>,
    /// The digest of the first binary to have each identity.
    claims: Map<u64, u64>,
    max_bytes: usize,
}

impl Default for Binaries {
    fn default() -> Self {
        let (known, tables, claims) = Default::default();
        Self { known, tables, claims, max_bytes: MAX_BYTES }
    }
}

impl Binaries {
    pub fn code(&mut self, path: Name, file: Option<File>, pid: u32) -> Code {
        match file.and_then(|file| self.binary(&path, file, pid)) {
            Some(binary) => Code::Binary(binary),
            None => Code::Unreadable(path),
        }
    }

    fn binary(&mut self, path: &Name, file: File, pid: u32) -> Option<Rc<Binary>> {
        let version = Version::of(&file)?;
        let known = self.known.get(&version);
        if let Some(binary) = known.and_then(|(_, binary)| binary.upgrade()) {
            return Some(binary);
        }
        let table = known.map(|(table, _)| table.clone()).filter(|table| !table.lacks_rules);
        let table = table.or_else(|| self.table(&file))?;
        let module = Module {
            path: path.clone(),
            file: Arc::new(file),
            version,
            build_id: table.build_id.clone(),
            view: present_view(pid),
        };
        let binary = Rc::new(Binary { module: Arc::new(module), table: table.clone() });
        self.known.insert(version, (table, Rc::downgrade(&binary)));
        Some(binary)
    }

    fn table(&mut self, file: &File) -> Option<Rc<Table>> {
        let mut table = Table::read(file).ok()?;
        let shared = self.tables.get(&table.digest).and_then(Weak::upgrade);
        let room = self.make_room();
        if let Some(shared) = shared.filter(|shared| !shared.lacks_rules) {
            return Some(shared);
        }
        if self.claims.len() >= MAX_CLAIMS {
            self.claims.clear();
        }
        // Two binaries with one build ID must not share their contexts.
        if *self.claims.entry(table.identity).or_insert(table.digest) != table.digest {
            table.identity = mix(table.identity, table.digest);
        }
        table.index(room / 2);
        let table = Rc::new(table);
        self.tables.insert(table.digest, Rc::downgrade(&table));
        Some(table)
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
    fn shell(binaries: &mut Binaries, padding: usize) -> Rc<Binary> {
        let mut copy = tempfile::tempfile().unwrap();
        copy.write_all(&[std::fs::read("/bin/sh").unwrap(), vec![0; padding]].concat()).unwrap();
        binaries.binary(&b"sh"[..].into(), copy, std::process::id()).unwrap()
    }

    #[test]
    fn copies_share_a_table_and_others_with_their_build_id_do_not() {
        let mut binaries = Binaries::default();
        let [first, copy, other] = [0, 0, 1].map(|padding| shell(&mut binaries, padding));
        assert!(Rc::ptr_eq(&first.table, &copy.table) && !Rc::ptr_eq(&first, &copy));
        assert_eq!(first.table.build_id, other.table.build_id);
        assert_ne!(first.table.identity, other.table.identity);
    }

    #[test]
    fn tables_in_use_stay_within_the_bound_and_room_is_used_again() {
        let max_bytes = 10 * shell(&mut Binaries::default(), 0).table.bytes();
        let mut binaries = Binaries { max_bytes, ..Binaries::default() };
        let mapped = Vec::from_iter((0..30).map(|padding| shell(&mut binaries, padding)));
        assert!(mapped.iter().map(|it| it.table.bytes()).sum::<usize>() <= max_bytes);
        assert!(!mapped[0].table.lacks_rules && mapped[29].table.lacks_rules);
        drop(mapped);
        assert!(!shell(&mut binaries, 29).table.lacks_rules);
    }
}
