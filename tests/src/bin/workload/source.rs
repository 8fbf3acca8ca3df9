//! The ways into a file's data.

use std::fs::File;
use std::io::{IoSliceMut, PipeReader, PipeWriter, Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use ampd_tests::content;
use anyhow::{Context, Result, ensure};
use io_uring::{IoUring, opcode, types};
use memmap2::{Mmap, MmapMut};
use rustix::pipe::{SpliceFlags, fcntl_setpipe_size, splice};

use crate::hint::Mapping;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Via {
    Read,
    Pread,
    Readv,
    /// Into a pipe, or with --unchecked into /dev/null
    Sendfile,
    Splice,
    /// Into a temporary file beside the data
    CopyFileRange,
    Mmap,
    IoUring,
    /// pread with O_DIRECT
    Direct,
    /// Write the bytes that belong there, and read nothing
    Write,
}

enum Route {
    Read { position: u64 },
    Pread,
    Readv,
    Discard(File),
    Sendfile(PipeReader, PipeWriter),
    Splice(PipeReader, PipeWriter),
    Copy(File),
    Mapped(Mmap),
    Ring(Box<IoUring>),
    Write,
}

/// An open file.
pub struct Source {
    pub file: File,
    route: Route,
    /// A mapping of its own, since O_DIRECT needs alignment.
    buffer: MmapMut,
    checked: bool,
}

impl Source {
    pub fn open(
        path: &Path,
        via: Via,
        mapping: Mapping,
        block: u64,
        checked: bool,
    ) -> Result<Self> {
        let flags = if via == Via::Direct { libc::O_DIRECT } else { 0 };
        let file =
            File::options().read(true).write(via == Via::Write).custom_flags(flags).open(path)?;
        let route = match via {
            Via::Read => Route::Read { position: 0 },
            Via::Pread | Via::Direct => Route::Pread,
            Via::Readv => Route::Readv,
            Via::Sendfile if !checked => Route::Discard(File::create("/dev/null")?),
            Via::Sendfile => pipe(block, Route::Sendfile)?,
            Via::Splice => pipe(block, Route::Splice)?,
            Via::CopyFileRange => {
                Route::Copy(tempfile::tempfile_in(path.canonicalize()?.with_file_name(""))?)
            }
            Via::Mmap => Route::Mapped(mapping.map(&file)?),
            Via::IoUring => Route::Ring(Box::new(IoUring::new(2)?)),
            Via::Write => Route::Write,
        };
        Ok(Self { file, route, buffer: MmapMut::map_anon(block as usize)?, checked })
    }

    pub fn size(&self) -> Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    /// The one function through which every job reaches its data.
    #[inline(never)]
    pub fn access(&mut self, offset: u64, length: usize) -> Result<()> {
        let (mut file, buffer) = (&self.file, &mut self.buffer[..length]);
        let mut cursor = offset;
        let moved = match &mut self.route {
            Route::Read { position } => {
                if *position != offset {
                    file.seek(SeekFrom::Start(offset))?;
                }
                *position = offset + length as u64;
                file.read(buffer)?
            }
            Route::Pread => file.read_at(buffer, offset)?,
            Route::Readv => {
                let (head, tail) = buffer.split_at_mut(length / 3);
                file.seek(SeekFrom::Start(offset))?;
                file.read_vectored(&mut [IoSliceMut::new(head), IoSliceMut::new(tail)])?
            }
            Route::Discard(null) => rustix::fs::sendfile(null, file, Some(&mut cursor), length)?,
            Route::Sendfile(reader, writer) => {
                rustix::fs::sendfile(writer, file, Some(&mut cursor), length)?;
                reader.read(buffer)?
            }
            Route::Splice(reader, writer) => {
                splice(file, Some(&mut cursor), writer, None, length, SpliceFlags::empty())?;
                reader.read(buffer)?
            }
            Route::Copy(copy) => {
                rustix::fs::copy_file_range(file, Some(&mut cursor), &*copy, Some(&mut 0), length)?;
                copy.read_at(buffer, 0)?
            }
            Route::Mapped(map) => {
                buffer.copy_from_slice(&map[offset as usize..][..length]);
                length
            }
            Route::Ring(ring) => read_by_ring(ring, file, buffer, offset)?,
            Route::Write => {
                content::fill(buffer, offset);
                file.write_at(buffer, offset)?
            }
        };
        ensure!(moved == length, "{moved} of {length} bytes at offset {offset}");
        ensure!(!self.checked || content::matches(buffer, offset), "wrong data at offset {offset}");
        Ok(())
    }
}

fn pipe(block: u64, route: fn(PipeReader, PipeWriter) -> Route) -> Result<Route> {
    let (reader, writer) = std::io::pipe()?;
    fcntl_setpipe_size(&writer, block as usize)?;
    Ok(route(reader, writer))
}

fn read_by_ring(ring: &mut IoUring, file: &File, buffer: &mut [u8], offset: u64) -> Result<usize> {
    let read =
        opcode::Read::new(types::Fd(file.as_raw_fd()), buffer.as_mut_ptr(), buffer.len() as u32);
    // SAFETY: the file and the buffer stay borrowed until the read completes below. If waiting
    // fails, the process exits without using the buffer again.
    unsafe { ring.submission().push(&read.offset(offset).build()) }?;
    ring.submit_and_wait(1)?;
    let result = ring.completion().next().context("io_uring completed nothing")?.result();
    Ok(usize::try_from(result).map_err(|_| std::io::Error::from_raw_os_error(-result))?)
}
