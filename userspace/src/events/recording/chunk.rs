//! Framing: a file header, then numbered, compressed, checksummed chunks.

use std::io::{self, Read};

use anyhow::{Context, Result, bail, ensure};

/// The first bytes of every recording. A transfer in text mode would change them.
pub const MAGIC: [u8; 8] = *b"\x89AMPD\r\n\x1a";
const VERSION: u32 = 6;
/// The most bytes of records in a chunk.
pub const MAX_RECORD_BYTES: usize = 4 << 20;
/// The most bytes in a chunk as stored, since compression can add a little.
const MAX_STORED_BYTES: usize = 5 << 20;
pub const FILE_HEADER_BYTES: usize = 16;
pub const CHUNK_HEADER_BYTES: usize = 20;
const COMPRESSION_LEVEL: i32 = 1;

pub fn file_header() -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    header.extend(VERSION.to_le_bytes());
    append_checksum(&mut header);
    header
}

fn append_checksum(header: &mut Vec<u8>) {
    header.extend(crc32fast::hash(header).to_le_bytes());
}

fn checksum_holds(header: &[u8]) -> bool {
    header.split_last_chunk().is_some_and(|(body, sum)| crc32fast::hash(body).to_le_bytes() == *sum)
}

fn word(header: &[u8], index: usize) -> u32 {
    u32::from_le_bytes(header.as_chunks().0[index])
}

/// Turns records into chunks.
pub struct Packer(zstd::bulk::Compressor<'static>);

impl Packer {
    pub fn new() -> io::Result<Self> {
        zstd::bulk::Compressor::new(COMPRESSION_LEVEL).map(Self)
    }

    pub fn pack(&mut self, number: u32, records: &[u8]) -> io::Result<Vec<u8>> {
        let stored = self.0.compress(records)?;
        let mut chunk = Vec::with_capacity(CHUNK_HEADER_BYTES + stored.len());
        for word in [number, stored.len() as u32, records.len() as u32, crc32fast::hash(&stored)] {
            chunk.extend(word.to_le_bytes());
        }
        append_checksum(&mut chunk);
        chunk.extend(stored);
        Ok(chunk)
    }
}

/// Turns chunks back into records.
pub struct Unpacker<R> {
    input: R,
    decompressor: zstd::bulk::Decompressor<'static>,
    buffer: Vec<u8>,
    number: u32,
    pub version: u32,
    /// The bytes read so far.
    pub offset: u64,
}

impl<R: Read> Unpacker<R> {
    /// Checks the file header. A file cut inside it is a recording with no chunks.
    pub fn new(input: R) -> Result<Self> {
        let decompressor = zstd::bulk::Decompressor::new()?;
        let mut this = Self {
            input,
            decompressor,
            buffer: Vec::new(),
            number: 0,
            version: VERSION,
            offset: 0,
        };
        let whole = this.fill(FILE_HEADER_BYTES)?;
        let header = &this.buffer;
        ensure!(
            header.iter().zip(MAGIC).all(|(&byte, magic)| byte == magic),
            "not an ampd recording; make one with `ampd --record FILE`"
        );
        if whole {
            ensure!(checksum_holds(header), "the recording's header is damaged");
            let version = word(header, 2);
            ensure!(
                (1..=VERSION).contains(&version),
                "the recording has format version {version}, and this ampd reads up to version \
                 {VERSION}; use a newer ampd"
            );
            this.version = version;
        }
        Ok(this)
    }

    /// Replaces `records` with the next chunk's. Returns false if no whole chunk is left.
    pub fn unpack(&mut self, records: &mut Vec<u8>) -> Result<bool> {
        records.clear();
        if !self.fill(CHUNK_HEADER_BYTES)? {
            return Ok(false);
        }
        ensure!(checksum_holds(&self.buffer), "a chunk's header fails its checksum");
        let [number, stored, length, checksum] = std::array::from_fn(|at| word(&self.buffer, at));
        ensure!(number == self.number, "found chunk {number} in place of chunk {}", self.number);
        let (stored, length) = (stored as usize, length as usize);
        if stored > MAX_STORED_BYTES || length > MAX_RECORD_BYTES {
            bail!("a chunk claims {} bytes, and the limit is 4 MiB", stored.max(length));
        }
        if !self.fill(stored)? {
            return Ok(false);
        }
        ensure!(crc32fast::hash(&self.buffer) == checksum, "a chunk fails its checksum");
        records.reserve_exact(length);
        let unpacked = self.decompressor.decompress_to_buffer(&self.buffer, records);
        let unpacked = unpacked.context("a chunk does not decompress")?;
        ensure!(unpacked == length, "a chunk is not the length that it claims");
        self.number = self.number.wrapping_add(1);
        Ok(true)
    }

    pub fn is_exhausted(&mut self) -> io::Result<bool> {
        Ok(!self.fill(1)?)
    }

    /// Reads up to `count` bytes. The buffer grows with what arrives, not with what was claimed.
    fn fill(&mut self, count: usize) -> io::Result<bool> {
        self.buffer.clear();
        let read = self.input.by_ref().take(count as u64).read_to_end(&mut self.buffer)?;
        self.offset += read as u64;
        Ok(read == count)
    }
}
