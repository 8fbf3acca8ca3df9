//! What a program tells the kernel of its own reading.

use std::fs::File;
use std::num::NonZeroU64;
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};
use memmap2::{Advice, Mmap, MmapOptions};

/// The kernel reads no more than one readahead window for each hint, and this is the least usual.
const PIECE: u64 = 128 << 10;

/// How a file is mapped.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Mapping {
    Normal,
    Random,
    Sequential,
    Willneed,
    Populate,
}

impl Mapping {
    pub fn map(self, file: &File) -> Result<Mmap> {
        let mut options = MmapOptions::new();
        if matches!(self, Self::Populate) {
            options.populate();
        }
        // SAFETY: nothing truncates a data file while it is mapped, or changes its bytes.
        let map = unsafe { options.map(file) }?;
        map.advise(match self {
            Self::Normal | Self::Populate => Advice::Normal,
            Self::Random => Advice::Random,
            Self::Sequential => Advice::Sequential,
            Self::Willneed => Advice::WillNeed,
        })?;
        Ok(map)
    }
}

/// The call that asks for pages ahead of their use.
#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Prefetch {
    Fadvise,
    Readahead,
}

impl Prefetch {
    #[inline(never)]
    pub fn ask_ahead(self, file: &File, offset: u64, length: u64) -> Result<()> {
        for start in (offset..offset + length).step_by(PIECE as usize) {
            let length = PIECE.min(offset + length - start);
            match self {
                Self::Fadvise => {
                    let advice = rustix::fs::Advice::WillNeed;
                    rustix::fs::fadvise(file, start, NonZeroU64::new(length), advice)?;
                }
                Self::Readahead => {
                    // SAFETY: the call takes only integers.
                    let result =
                        unsafe { libc::readahead(file.as_raw_fd(), start as _, length as _) };
                    ensure!(result == 0, "readahead: {}", std::io::Error::last_os_error());
                }
            }
        }
        Ok(())
    }
}
