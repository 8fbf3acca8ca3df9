//! The headers of an ELF file that anyone may have written, read in bounded pieces.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use object::LittleEndian as LE;
use object::elf::{
    self, CompressionHeader64, FileHeader64, ProgramHeader64, SectionHeader64, Sym64,
};
use object::pod::{self, Pod};
use object::read::elf::{NoteIterator, ProgramHeader, SectionHeader};

/// The most bytes read for a table of headers or symbols, their names, or a link.
const MAX_METADATA: u64 = 4 << 20;
const MAX_NOTES: usize = 16;

pub const BUILD_ID: &str = ".note.gnu.build-id";
pub const DEBUG_LINK: &str = ".gnu_debuglink";
pub const ALT_LINK: &str = ".gnu_debugaltlink";

pub type Section = SectionHeader64<LE>;

/// The offset in the file, the size and the address of each segment that is loaded.
#[derive(Default, Hash)]
pub struct Segments(pub Vec<[u64; 3]>);

impl Segments {
    /// The address that the linker gave to the byte at `offset`.
    pub fn address_of(&self, offset: u64) -> Option<u64> {
        self.0.iter().find_map(|&[start, size, address]| {
            address.checked_add(offset.checked_sub(start).filter(|&within| within < size)?)
        })
    }

    /// The reverse.
    pub fn offset_of(&self, address: u64) -> Option<u64> {
        self.0.iter().find_map(|&[start, size, first]| {
            start.checked_add(address.checked_sub(first).filter(|&within| within < size)?)
        })
    }
}

/// A 64-bit, little-endian ELF file. It is never mapped, so truncating it raises no signal.
pub struct Elf {
    pub file: Arc<File>,
    pub header: FileHeader64<LE>,
    segments: Vec<ProgramHeader64<LE>>,
    /// Empty if their table is damaged.
    pub sections: Vec<Section>,
    pub names: Vec<u8>,
}

impl Elf {
    pub fn parse(file: Arc<File>) -> Option<Self> {
        let header: FileHeader64<LE> = read_table(&file, 0, 1)?.pop()?;
        let identity = &header.e_ident;
        if (identity.magic, identity.class, identity.data)
            != (elf::ELFMAG, elf::ELFCLASS64, elf::ELFDATA2LSB)
        {
            return None;
        }
        let segments = read_table(&file, header.e_phoff.get(LE), header.e_phnum.get(LE).into())?;
        let sections = read_table(&file, header.e_shoff.get(LE), header.e_shnum.get(LE).into());
        let sections: Vec<Section> = sections.unwrap_or_default();
        let names = sections.get(usize::from(header.e_shstrndx.get(LE)));
        let names = names.and_then(|names| read_small(&file, names)).unwrap_or_default();
        Some(Self { file, header, segments, sections, names })
    }

    pub fn loaded_segments(&self) -> Segments {
        let loaded = self.segments.iter().filter(|it| it.p_type(LE) == elf::PT_LOAD);
        Segments(loaded.map(|it| [it.p_offset(LE), it.p_filesz(LE), it.p_vaddr(LE)]).collect())
    }

    /// Finds a section that has contents in this file.
    pub fn section(&self, name: &str) -> Option<&Section> {
        self.sections.iter().find(|section| {
            let names = self.names.get(section.sh_name.get(LE) as usize..).unwrap_or_default();
            until_nul(names).0 == name.as_bytes() && section.sh_type.get(LE) != elf::SHT_NOBITS
        })
    }

    /// The address that the linker gave to each of these symbols, if this file defines it.
    pub fn symbols<const N: usize>(&self, names: [&str; N]) -> [Option<u64>; N] {
        let mut found = [None; N];
        for (symbols, strings) in [(".dynsym", ".dynstr"), (".symtab", ".strtab")] {
            let read = |name| read_small(&self.file, self.section(name)?);
            let Some((symbols, strings)) = read(symbols).zip(read(strings)) else { continue };
            for symbol in symbols.chunks_exact(size_of::<Sym64<LE>>()) {
                let [head, address, _]: [u64; 3] = bytemuck::pod_read_unaligned(symbol);
                let name = until_nul(strings.get(head as u32 as usize..).unwrap_or_default()).0;
                let index = names.iter().position(|wanted| wanted.as_bytes() == name);
                // The top of the first word is the number of its section, or zero for an import.
                if let Some(index) = index.filter(|_| head >> 48 != 0) {
                    found[index] = Some(address);
                }
            }
            if found.iter().any(Option::is_some) {
                break;
            }
        }
        found
    }

    /// Whether any section could send a reader to another file.
    pub fn names_other_files(&self) -> bool {
        [DEBUG_LINK, ALT_LINK, ".debug_sup"]
            .iter()
            .any(|name| self.names.windows(name.len()).any(|window| window == name.as_bytes()))
    }

    pub fn has_compressed_sections(&self) -> bool {
        self.sections.iter().any(is_compressed)
    }

    /// A section's size once decompressed.
    pub fn size_of(&self, section: &Section) -> Option<u64> {
        if is_compressed(section) {
            return Some(self.compression(section)?.ch_size.get(LE));
        }
        Some(section.sh_size.get(LE))
    }

    /// A section's contents, decompressed. The caller bounds how much it takes.
    pub fn contents(&self, section: &Section) -> Option<Box<dyn Read + '_>> {
        let mut stored =
            read_from(&self.file, section.sh_offset.get(LE)).take(section.sh_size.get(LE));
        if !is_compressed(section) {
            return Some(Box::new(stored));
        }
        stored.read_exact(&mut [0; size_of::<CompressionHeader64<LE>>()]).ok()?;
        match self.compression(section)?.ch_type.get(LE) {
            elf::ELFCOMPRESS_ZLIB => Some(Box::new(flate2::read::ZlibDecoder::new(stored))),
            elf::ELFCOMPRESS_ZSTD => Some(Box::new(zstd::Decoder::new(stored).ok()?)),
            _ => None,
        }
    }

    /// From the segments if it has been stripped of its table of sections.
    pub fn build_id(&self) -> Option<Box<[u8]>> {
        let sections = self.sections.iter().filter(|it| it.sh_type(LE) == elf::SHT_NOTE);
        let sections = sections.map(|it| (it.sh_offset(LE), it.sh_size(LE), it.sh_addralign(LE)));
        let segments = self.segments.iter().filter(|_| self.sections.is_empty());
        let segments = segments.filter(|it| it.p_type(LE) == elf::PT_NOTE);
        let segments = segments.map(|it| (it.p_offset(LE), it.p_filesz(LE), it.p_align(LE)));
        sections.chain(segments).take(MAX_NOTES).find_map(|(offset, size, alignment)| {
            let bytes = read_table(&self.file, offset, size)?;
            let notes = NoteIterator::<FileHeader64<LE>>::new(LE, alignment, &bytes).ok()?;
            let id = (elf::ELF_NOTE_GNU, elf::NT_GNU_BUILD_ID);
            let note = notes.map_while(Result::ok).find(|it| (it.name(), it.n_type(LE)) == id)?;
            Some(note.desc().into())
        })
    }

    /// The name and checksum of the separate debug file.
    pub fn debug_link(&self) -> Option<(Vec<u8>, u32)> {
        let link = read_small(&self.file, self.section(DEBUG_LINK)?)?;
        Some((until_nul(&link).0.to_vec(), u32::from_le_bytes(*link.last_chunk()?)))
    }

    /// The path and build ID of the file that holds what `dwz` shared between debug files.
    pub fn alt_link(&self) -> Option<(Vec<u8>, Box<[u8]>)> {
        let link = read_small(&self.file, self.section(ALT_LINK)?)?;
        let (path, build_id) = until_nul(&link);
        Some((path.to_vec(), build_id.into()))
    }

    fn compression(&self, section: &Section) -> Option<CompressionHeader64<LE>> {
        read_table(&self.file, section.sh_offset.get(LE), 1)?.pop()
    }
}

/// Reads without moving the file's position, which other threads share.
pub fn read_from(file: &File, offset: u64) -> impl Read + '_ {
    Cursor { file, offset }
}

struct Cursor<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.file.read_at(buffer, self.offset)?;
        self.offset += length as u64;
        Ok(length)
    }
}

fn is_compressed(section: &Section) -> bool {
    section.sh_flags.get(LE) & u64::from(elf::SHF_COMPRESSED) != 0
}

fn until_nul(bytes: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = bytes.splitn(2, |&byte| byte == 0);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

fn read_small(file: &File, section: &Section) -> Option<Vec<u8>> {
    read_table(file, section.sh_offset.get(LE), section.sh_size.get(LE))
}

pub fn read_table<T: Pod>(file: &File, offset: u64, count: u64) -> Option<Vec<T>> {
    let length = count.checked_mul(size_of::<T>() as u64).filter(|&n| n <= MAX_METADATA)? as usize;
    // Words, so that the headers are aligned.
    let mut words = vec![0u64; length.div_ceil(8)];
    let bytes = &mut pod::bytes_of_slice_mut(&mut words)[..length];
    file.read_exact_at(bytes, offset).ok()?;
    Some(pod::slice_from_all_bytes(bytes).ok()?.to_vec())
}
