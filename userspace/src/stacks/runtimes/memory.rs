//! Reading a target's memory, which is untrusted and changes meanwhile.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::support::proc_paths::proc_path;
use crate::support::units::PAGE_SIZE;

/// No single read is longer.
const MAX_BYTES: u64 = 1 << 20;

/// Addresses wrap, and a bad one gives `None`.
pub trait Memory {
    fn fill(&self, address: u64, bytes: &mut [u8]) -> Option<()>;

    fn bytes(&self, address: u64, length: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; Some(length).filter(|&it| it <= MAX_BYTES)? as usize];
        self.fill(address, &mut bytes).map(|()| bytes)
    }

    /// The unsigned field of `size` bytes at `offset` in an object.
    fn field(&self, object: u64, offset: u64, size: usize) -> Option<u64> {
        let mut word = [0; 8];
        self.fill(object.wrapping_add(offset), &mut word[..size])?;
        Some(u64::from_le_bytes(word))
    }

    fn word(&self, object: u64, offset: u64) -> Option<u64> {
        self.field(object, offset, 8)
    }

    /// A short string that ends in NUL.
    fn c_string(&self, address: u64) -> Option<Vec<u8>> {
        const MOST: u64 = 128;
        // It may end just before an absent page.
        let to_page_end = PAGE_SIZE - address % PAGE_SIZE;
        let mut bytes =
            self.bytes(address, MOST).or_else(|| self.bytes(address, to_page_end.min(MOST)))?;
        bytes.truncate(bytes.iter().position(|&byte| byte == 0)?);
        Some(bytes)
    }
}

/// One address space. It reads as absent once its process has ended or become another program.
pub struct Target(Option<File>);

impl Target {
    pub fn of(pid: u32) -> Self {
        Self(File::open(proc_path(pid, "mem")).ok())
    }
}

impl Memory for Target {
    fn fill(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        self.0.as_ref()?.read_exact_at(bytes, address).ok()
    }
}
