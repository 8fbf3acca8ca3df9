//! A binary's unwind table: for each address, how to find the caller's registers.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use ampd_ebpf::mix;
use ampd_policies::Map;
use gimli::{
    BaseAddresses, CfaRule, CieOrFde, EhFrame, EhFrameOffset, Encoding, EndianSlice, Expression,
    LittleEndian, RegisterRule, UnwindContext, UnwindExpression, UnwindSection,
};
use object::LittleEndian as LE;
use parking_lot::Mutex;

use super::arch::{HOST, REGISTERS};
use crate::stacks::symbols::{Elf, GoTable, Segments};

/// A binary with a table this large counts as unreadable.
const MAX_BYTES: u64 = 64 << 20;
/// This much of the names of its symbols goes into a binary's digest.
const DIGESTED_NAME_BYTES: u64 = 64 << 10;
/// The cache of rows is emptied when it reaches this size.
const MAX_ROWS: usize = 8192;
/// How far the start-up code, which has no caller and may have no entry, can extend.
const ENTRY_CODE_BYTES: u64 = 128;

pub type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// The rules at one address.
#[derive(Debug)]
pub struct Row {
    pub frame_address: CfaRule<usize>,
    pub registers: Box<[(usize, RegisterRule<usize>)]>,
    /// How far the address lies into its function.
    pub into_function: u64,
    pub function_bytes: u64,
    /// The frame above was interrupted by a signal, so its address is not a return address.
    pub is_signal_frame: bool,
    pub encoding: Encoding,
}

#[derive(Default)]
pub struct Table {
    pub build_id: Option<Box<[u8]>>,
    /// Identifies the binary in context IDs: its build ID, or else its size and table, hashed.
    pub identity: u64,
    /// A hash of all that was read. Unlike a build ID, a file cannot choose to have another's.
    pub digest: u64,
    /// Whether its rules were left out, for lack of room.
    pub lacks_rules: bool,
    /// For each call that it makes into a library: the first part of that routine to have faulted.
    pub first_parts: Mutex<Map<(u64, u64), Option<u64>>>,
    pub has_python_section: bool,
    pub go: Option<GoTable>,
    pub segments: Segments,
    entry: u64,
    eh_frame: Box<[u8]>,
    bases: BaseAddresses,
    /// Each function's first address and the offset of its entry, sorted.
    functions: Vec<(u64, u32)>,
    rows: Mutex<Map<u64, Option<Arc<Row>>>>,
}

impl Table {
    /// Reads rather than maps the file, which the target could truncate. It has no rows until
    /// [`Self::index`] is called.
    pub fn read(file: Arc<File>) -> Option<Self> {
        let (length, elf) = (file.metadata().ok()?.len(), Elf::parse(file)?);
        let mut table = Self {
            build_id: elf.build_id(),
            segments: elf.loaded_segments(),
            has_python_section: elf.section(".PyRuntime").is_some(),
            go: GoTable::find(&elf),
            entry: elf.header.e_entry.get(LE),
            ..Self::default()
        };
        let has_sections = elf.sections.len() == usize::from(elf.header.e_shnum.get(LE));
        (has_sections && !table.segments.0.is_empty()).then_some(())?;
        let read = |offset, size| {
            let mut bytes = vec![0; size as usize];
            elf.file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
        };
        let mut hasher = DefaultHasher::new();
        if let Some(section) = elf.section(".eh_frame") {
            let size = Some(section.sh_size.get(LE)).filter(|&size| size < MAX_BYTES)?;
            table.eh_frame = read(section.sh_offset.get(LE), size)?.into();
            table.bases = BaseAddresses::default().set_eh_frame(section.sh_addr.get(LE));
            section.sh_addr.get(LE).hash(&mut hasher);
        }
        let (seed, bytes) = match &table.build_id {
            Some(build_id) => (0, build_id),
            None => (length, &table.eh_frame),
        };
        table.identity = bytes.iter().fold(seed, |hash, &byte| mix(hash, byte.into()));
        let names = elf.section(".strtab").or_else(|| elf.section(".dynstr"));
        let names =
            names.map(|it| read(it.sh_offset.get(LE), it.sh_size.get(LE).min(DIGESTED_NAME_BYTES)));
        let Self { build_id, segments, entry, eh_frame, .. } = &table;
        (build_id, &elf.names, segments, entry, eh_frame, length, names).hash(&mut hasher);
        table.digest = hasher.finish();
        Some(table)
    }

    /// Makes it ready for use, without its rules if they would take more than `room` bytes.
    pub fn index(&mut self, room: usize) {
        if self.bytes() <= room {
            self.index_functions();
        }
        if self.bytes() > room {
            (self.eh_frame, self.functions) = Default::default();
            self.lacks_rules = true;
        }
    }

    pub fn forget_rows(&self) {
        *self.rows.lock() = Map::default();
    }

    /// The memory that this holds, roughly.
    pub fn bytes(&self) -> usize {
        self.eh_frame.len() + size_of_val(&self.functions[..]) + self.rows.lock().len() * 256
    }

    /// The rules for the instruction at this offset in the file.
    pub fn row(&self, offset: u64) -> Option<Arc<Row>> {
        let mut rows = self.rows.lock();
        if rows.len() >= MAX_ROWS {
            rows.clear();
        }
        rows.entry(offset).or_insert_with(|| self.compute_row(offset).map(Arc::new)).clone()
    }

    pub fn is_entry_code(&self, offset: u64) -> bool {
        let distance = self.segments.address_of(offset).and_then(|it| it.checked_sub(self.entry));
        self.entry != 0 && distance.is_some_and(|distance| distance < ENTRY_CODE_BYTES)
    }

    pub fn expression(&self, place: &UnwindExpression<usize>) -> Option<Expression<Bytes<'_>>> {
        place.get(&self.section()).ok()
    }

    fn section(&self) -> EhFrame<Bytes<'_>> {
        let mut section = EhFrame::new(&self.eh_frame, LittleEndian);
        section.set_vendor(HOST.vendor);
        section
    }

    /// Static binaries have no `.eh_frame_hdr`, so the index is always our own.
    fn index_functions(&mut self) {
        let section = self.section();
        let mut entries = section.entries(&self.bases);
        let mut functions = Vec::new();
        while let Ok(Some(entry)) = entries.next() {
            if let CieOrFde::Fde(partial) = entry
                && let Ok(function) = partial.parse(EhFrame::cie_from_offset)
            {
                functions.push((function.initial_address(), function.offset() as u32));
            }
        }
        functions.sort_unstable();
        functions.shrink_to_fit();
        self.functions = functions;
    }

    fn compute_row(&self, offset: u64) -> Option<Row> {
        let address = self.segments.address_of(offset)?;
        let after = self.functions.partition_point(|&(start, _)| start <= address);
        let entry = EhFrameOffset(self.functions[after.checked_sub(1)?].1 as usize);
        let section = self.section();
        let function =
            section.fde_from_offset(&self.bases, entry, EhFrame::cie_from_offset).ok()?;
        let mut context = Box::new(UnwindContext::new());
        let row =
            function.unwind_info_for_address(&section, &self.bases, &mut context, address).ok()?;
        let rules = row.registers().map(|(register, rule)| (usize::from(register.0), rule.clone()));
        Some(Row {
            frame_address: row.cfa().clone(),
            registers: rules.filter(|(register, _)| *register < REGISTERS).collect(),
            into_function: address - function.initial_address(),
            function_bytes: function.len(),
            is_signal_frame: function.is_signal_trampoline(),
            encoding: function.cie().encoding(),
        })
    }
}

#[cfg(test)]
mod tests {
    use object::Object;
    use object::read::elf::ElfFile64;

    use super::*;

    /// A sparse copy of the shell, whose `.eh_frame` claims this size and is there to be read.
    fn shell_with_table_of(bytes: u64) -> Arc<File> {
        let shell = std::fs::read("/bin/sh").unwrap();
        let elf = ElfFile64::<object::Endianness>::parse(&shell[..]).unwrap();
        let size = &elf.section_by_name(".eh_frame").unwrap().elf_section_header().sh_size;
        let size_at = std::ptr::from_ref(size).addr() - shell.as_ptr().addr();
        let copy = tempfile::tempfile().unwrap();
        copy.write_all_at(&shell, 0).unwrap();
        copy.write_all_at(&bytes.to_le_bytes(), size_at as u64).unwrap();
        copy.set_len(shell.len() as u64 + bytes).unwrap();
        copy.into()
    }

    #[test]
    fn a_table_past_the_allowance_is_refused() {
        assert!(Table::read(shell_with_table_of(MAX_BYTES / 2)).is_some());
        assert!(Table::read(shell_with_table_of(MAX_BYTES)).is_none());
    }
}
