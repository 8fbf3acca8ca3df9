//! What the stream says of files.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// A name from the target: any bytes, to be escaped for each output.
pub type Name = Arc<[u8]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bypass {
    Direct,
    Tmpfs,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FileKind {
    #[default]
    Plain,
    /// No regular file, but a block device or a directory.
    Special,
    /// On a filesystem that compresses, so that a miss reads fewer pages than it brings in.
    Compressed,
    /// On FUSE or tmpfs, or with a lease.
    Unadvisable,
}

/// How much of a file is cached, in bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct Residency {
    pub size: u64,
    pub cached: u64,
    /// What awaits writing. Not every kernel or filesystem says.
    pub dirty: Option<u64>,
    /// The percentage that is cached of each of up to 32 equal parts, rounded up.
    pub parts: Vec<u8>,
}

/// What advice needs to know of a file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FileAccess {
    pub locator: Locator,
    /// The readahead size of its disk, in pages.
    pub readahead: u16,
    /// Its size in pages, when it was last described.
    pub pages: u32,
}

/// The identity of a file, and where to look for it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Locator {
    pub path: Name,
    /// Whether `path` is under the root of `reader` rather than ampd's own.
    pub under_reader: bool,
    /// The process that used it last.
    pub reader: u32,
    /// In the kernel's encoding.
    pub device: u32,
    pub inode: u64,
    /// Unknown when the file was learnt of through procfs.
    pub generation: Option<u32>,
}
