//! What blazesym is given to read.
//!
//! It maps its input, and follows the links in it to other files with ampd's privileges. So it gets
//! a private copy of the sections that hold names and lines, which no target can truncate, and
//! whose only link is one that ampd wrote.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use object::elf::{self, FileHeader64};
use object::{LittleEndian as LE, pod};
use rustix::fs::MemfdFlags;

use super::elf::{ALT_LINK, BUILD_ID, Elf, Section};
use super::nesting;
use crate::support::sudo::sudo_caller;

/// The most bytes that are copied for one binary.
const MAX_COPIED: u64 = 32 << 20;

/// The most bytes of debug information that are read in place, where only parts are touched.
const MAX_IN_PLACE: u64 = 256 << 20;

/// Each table is followed by its strings.
const SYMBOLS: &[&str] = &[".symtab", ".strtab", ".dynsym", ".dynstr", BUILD_ID];
const DWARF: &[&str] = &[
    ".debug_abbrev",
    ".debug_addr",
    ".debug_aranges",
    ".debug_info",
    ".debug_line",
    ".debug_line_str",
    ".debug_ranges",
    ".debug_rnglists",
    ".debug_str",
    ".debug_str_offsets",
];

pub struct Image {
    file: Arc<File>,
    /// Held open for the link that leads to it.
    _shared: Option<Box<Image>>,
    pub has_dwarf: bool,
    /// The size of the sections that may be read, as a measure of the memory that they will take.
    pub weight: u64,
}

impl Image {
    /// Takes as much of `elf` as the limits allow: lines and inlining, or else only symbols.
    pub fn of(elf: &Elf, shared: Option<&Elf>) -> Option<Self> {
        let everything = [SYMBOLS, DWARF].concat();
        let shared = shared.and_then(|shared| Self::copy(shared, &everything, None));
        let shared = shared.zip(elf.alt_link().map(|(_, build_id)| build_id));
        let is_safe_to_parse = |copy: &Self| {
            is_beyond_targets(&elf.file)
                || Elf::parse(copy.file.clone()).is_some_and(|copy| nesting::is_shallow(&copy))
        };
        Self::copy(elf, &everything, shared)
            .filter(is_safe_to_parse)
            .or_else(|| Self::in_place(elf, true, &everything))
            .or_else(|| Self::of_symbols(elf))
    }

    pub fn of_symbols(elf: &Elf) -> Option<Self> {
        Self::copy(elf, SYMBOLS, None).or_else(|| Self::in_place(elf, false, SYMBOLS))
    }

    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.file.as_raw_fd()).into()
    }

    fn in_place(elf: &Elf, has_dwarf: bool, names: &[&str]) -> Option<Self> {
        let weight = size_of_sections(elf, names).filter(|&size| size <= MAX_IN_PLACE)?;
        let is_safe = is_beyond_targets(&elf.file)
            && !(has_dwarf && (elf.names_other_files() || elf.has_compressed_sections()));
        is_safe.then(|| Self { file: elf.file.clone(), _shared: None, has_dwarf, weight })
    }

    fn copy(elf: &Elf, names: &[&str], shared: Option<(Self, Box<[u8]>)>) -> Option<Self> {
        let weight = size_of_sections(elf, names)?
            .checked_add(shared.as_ref().map_or(0, |(image, _)| image.weight))
            .filter(|&weight| weight <= MAX_COPIED)?;
        let mut writer = Writer::new().ok()?;
        let mut room = MAX_COPIED;
        for (name, section) in names.iter().filter_map(|&name| Some((name, elf.section(name)?))) {
            // The file may have changed since it was measured.
            let size = elf.size_of(section)?;
            room = room.checked_sub(size)?;
            writer.add(name, elf.contents(section)?.take(size)).ok()?;
        }
        if let Some((image, build_id)) = &shared {
            let link = [image.path().as_os_str().as_encoded_bytes(), b"\0", build_id].concat();
            writer.add(ALT_LINK, link.as_slice()).ok()?;
        }
        Some(Self {
            file: writer.finish().ok()?.into(),
            _shared: shared.map(|(image, _)| image.into()),
            has_dwarf: names.contains(&".debug_info") && elf.section(".debug_info").is_some(),
            weight,
        })
    }
}

fn size_of_sections(elf: &Elf, names: &[&str]) -> Option<u64> {
    let mut sections = names.iter().filter_map(|name| elf.section(name));
    sections.try_fold(0u64, |total, section| total.checked_add(elf.size_of(section)?))
}

/// Whether only those who could stop ampd anyway can change the file.
fn is_beyond_targets(file: &File) -> bool {
    let own = rustix::process::geteuid();
    let trusted = [0, own.as_raw(), sudo_caller().map_or(own, |(user, _)| user).as_raw()];
    file.metadata().is_ok_and(|found| trusted.contains(&found.uid()) && found.mode() & 0o002 == 0)
}

/// Writes an ELF file of sections alone, in memory.
struct Writer {
    file: File,
    sections: Vec<Section>,
    names: Vec<u8>,
}

impl Writer {
    fn new() -> io::Result<Self> {
        let mut file = File::from(rustix::fs::memfd_create("ampd-symbols", MemfdFlags::CLOEXEC)?);
        file.seek(SeekFrom::Start(size_of::<FileHeader64<LE>>() as u64))?;
        Ok(Self { file, sections: vec![blank_header()], names: vec![0] })
    }

    fn add(&mut self, name: &str, contents: impl Read) -> io::Result<()> {
        let kind = match name {
            ".symtab" => elf::SHT_SYMTAB,
            ".dynsym" => elf::SHT_DYNSYM,
            ".strtab" | ".dynstr" | ".shstrtab" => elf::SHT_STRTAB,
            BUILD_ID => elf::SHT_NOTE,
            _ => elf::SHT_PROGBITS,
        };
        let (offset, size) = append(&self.file, contents)?;
        let mut header: Section = blank_header();
        header.sh_name.set(LE, self.names.len() as u32);
        header.sh_type.set(LE, kind);
        header.sh_offset.set(LE, offset);
        header.sh_size.set(LE, size);
        header.sh_addralign.set(LE, 4);
        if matches!(kind, elf::SHT_SYMTAB | elf::SHT_DYNSYM) {
            header.sh_link.set(LE, self.sections.len() as u32 + 1);
            header.sh_entsize.set(LE, size_of::<elf::Sym64<LE>>() as u64);
        }
        self.sections.push(header);
        self.names.extend(name.bytes().chain([0]));
        Ok(())
    }

    fn finish(mut self) -> io::Result<File> {
        self.add(".shstrtab", &[&self.names[..], b".shstrtab\0"].concat()[..])?;
        let (table, _) = append(&self.file, pod::bytes_of_slice(&self.sections))?;
        let mut header: FileHeader64<LE> = blank_header();
        let identity = &mut header.e_ident;
        (identity.magic, identity.version) = (elf::ELFMAG, elf::EV_CURRENT);
        (identity.class, identity.data) = (elf::ELFCLASS64, elf::ELFDATA2LSB);
        header.e_type.set(LE, elf::ET_DYN);
        header.e_version.set(LE, elf::EV_CURRENT.into());
        header.e_shoff.set(LE, table);
        header.e_ehsize.set(LE, size_of::<FileHeader64<LE>>() as u16);
        header.e_phentsize.set(LE, size_of::<elf::ProgramHeader64<LE>>() as u16);
        header.e_shentsize.set(LE, size_of::<Section>() as u16);
        header.e_shnum.set(LE, self.sections.len() as u16);
        header.e_shstrndx.set(LE, self.sections.len() as u16 - 1);
        self.file.write_all_at(pod::bytes_of(&header), 0)?;
        Ok(self.file)
    }
}

/// Returns the offset and size of what was written.
fn append(mut file: &File, mut contents: impl Read) -> io::Result<(u64, u64)> {
    let offset = file.stream_position()?.next_multiple_of(8);
    file.seek(SeekFrom::Start(offset))?;
    let mut buffered = io::BufWriter::with_capacity(64 << 10, file);
    let size = io::copy(&mut contents, &mut buffered)?;
    buffered.flush()?;
    Ok((offset, size))
}

fn blank_header<T: pod::Pod>() -> T {
    *pod::from_bytes(pod::bytes_of_slice(&[0u64; 8])).expect("no header is larger").0
}
