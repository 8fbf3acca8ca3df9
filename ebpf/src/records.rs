//! The records in the ring buffer. Each starts with a byte from [`kind`].

use bytemuck::{Pod, Zeroable};

/// The first byte of a record.
pub mod kind {
    /// [`super::Pages`]: a buffered read.
    pub const READ: u8 = 1;
    /// [`super::Pages`]: a fault on a mapped file.
    pub const FAULT: u8 = 2;
    /// [`super::Pages`]: clean pages became dirty.
    pub const DIRTY: u8 = 3;
    /// [`super::Pages`]: pages entered the cache.
    pub const INSERT: u8 = 4;
    /// [`super::Pages`]: pages left the cache.
    pub const EVICT: u8 = 5;
    /// [`super::DiskRead`].
    pub const DISK_READ: u8 = 6;
    /// [`super::StackCopy`].
    pub const STACK: u8 = 7;
    /// [`super::FileName`].
    pub const FILE: u8 = 8;
    /// [`super::CodeMapping`].
    pub const MAPPING: u8 = 9;
    /// [`super::Lifecycle`]: a new process.
    pub const FORK: u8 = 10;
    /// [`super::Lifecycle`]: a new program.
    pub const EXEC: u8 = 11;
    /// [`super::Lifecycle`]: the last thread ended.
    pub const EXIT: u8 = 12;
    /// [`super::Lifecycle`]: a process was found in a cgroup, for the first time or after a move.
    pub const JOIN: u8 = 13;
    /// [`super::Descriptor`].
    pub const DESCRIPTOR: u8 = 14;
    /// [`crate::PythonStack`].
    pub const HEAP_FRAMES: u8 = 15;
    /// [`super::Pages`]: a fault mapped those of these pages that were cached.
    pub const FAULT_AROUND: u8 = 16;
    /// [`super::Lifecycle`]: a new process is not traced, since too many are.
    pub const REFUSED: u8 = 17;
    /// [`super::Pages`]: the target dropped these pages from the cache itself.
    pub const DISCARD: u8 = 18;
    /// [`super::Outsider`].
    pub const OUTSIDER: u8 = 19;
    /// [`super::Pages`]: the daemon's fetcher brought these pages in.
    pub const FETCH: u8 = 20;
    /// [`super::Handoff`].
    pub const HANDOFF: u8 = 21;
}

/// Values of [`Pages::context`] that are not context IDs.
pub mod context {
    /// The process is not traced, but touched a file that a traced one uses.
    pub const FOREIGN: u64 = 0;
    /// The thread has no user stack.
    pub const KERNEL: u64 = 2;
    /// There was no room for a copy.
    pub const OVERLOAD: u64 = 3;
    /// The kernel was loading a program.
    pub const EXEC: u64 = 4;
    /// A disk read that put nothing in the page cache.
    pub const UNCACHED: u64 = 5;
    /// The daemon read ahead. The probes never send this.
    pub const PREFETCH: u64 = 6;
    /// A fault on a page of a program or library that was cached.
    pub const CACHED_CODE: u64 = 7;
    /// The stack is in the latest [`super::StackCopy`] with this ticket.
    pub const TICKETS: core::ops::Range<u64> = 16..16 + 16_384;
}

/// The bits of [`Pages::flags`].
pub mod flag {
    /// This only tells the advisor how far a reader has got.
    pub const PROGRESS_ONLY: u8 = 1;
    /// These pages entered a file that has a lease. Opening it would signal the holder.
    pub const LEASED: u8 = 2;
    /// These pages came in because the program asked for them ahead of use.
    pub const HINTED: u8 = 4;
    /// This long read has only begun. Its pages follow as progress, once it has got past them.
    pub const BEGUN: u8 = 8;
    /// This reference is only a count: others around it were not seen, or not sent.
    pub const COUNT_ONLY: u8 = 16;
    /// This fault needs no stack: see [`super::context::CACHED_CODE`].
    pub const CACHED_CODE: u8 = 32;
}

/// Something happened to a run of pages.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Pages {
    /// From [`kind`].
    pub kind: u8,
    /// One page in `2^shift` is sampled at this call site.
    pub shift: u8,
    /// The order of the largest folio among inserted pages.
    pub order: u8,
    /// Bits from [`flag`].
    pub flags: u8,
    /// How many pages.
    pub pages: u32,
    /// The process, in the daemon's PID namespace.
    pub pid: u32,
    /// How many page references this stands for.
    pub weight: u32,
    /// The file's ID.
    pub file: u64,
    /// The first page.
    pub first: u64,
    /// A context ID, or a value from [`context`].
    pub context: u64,
    /// The ID of the thread's cgroup, or zero if the record is not of a traced thread.
    pub cgroup: u64,
}

/// What a thread stalled for. Recordings keep these numbers.
pub mod cause {
    /// A file's data.
    pub const READ: u16 = 0;
    /// Directories, inodes and the like.
    pub const METADATA: u16 = 1;
    /// A read or write that bypasses the cache.
    pub const DIRECT: u16 = 2;
    /// `fsync` and its relatives, or a synchronous write.
    pub const SYNC: u16 = 3;
    /// A buffered write.
    pub const WRITE: u16 = 4;
    /// Its own memory.
    pub const SWAP: u16 = 5;
    /// Memory to be freed.
    pub const RECLAIM: u16 = 6;
    /// I/O of another kind.
    pub const OTHER: u16 = 7;
}

/// The kernel charged a thread for reading from disk, or the thread stalled, or both.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct DiskRead {
    /// [`kind::DISK_READ`].
    pub kind: u16,
    /// From [`cause`].
    pub cause: u16,
    /// As in [`Pages`].
    pub pid: u32,
    /// The file's ID.
    pub file: u64,
    /// As in [`Pages`].
    pub context: u64,
    /// How many pages came from disk.
    pub pages: u64,
    /// How long the thread stalled.
    pub nanoseconds: u64,
    /// As in [`Pages`].
    pub cgroup: u64,
}

/// Two records that are sent as one: [`kind::INSERT`], and the disk reads that went with it.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Miss {
    /// The pages that came in.
    pub run: Pages,
    /// What was read for them.
    pub disk: DiskRead,
}

/// Processes outside the target have brought in this many more pages. One of them is named, by lot.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Outsider {
    /// [`kind::OUTSIDER`].
    pub kind: u32,
    /// As in [`Pages`].
    pub pid: u32,
    /// How many pages.
    pub pages: u64,
    /// The ID of its cgroup.
    pub cgroup: u64,
    /// Its name, padded with NUL.
    pub command: [u8; 16],
}

/// A miss came through a descriptor that has had no advice.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Descriptor {
    /// [`kind::DESCRIPTOR`].
    pub kind: u32,
    /// As in [`Pages`].
    pub pid: u32,
    /// The file's ID.
    pub file: u64,
    /// The descriptor's number in that process.
    pub number: u64,
}

/// What a thread that may be using a pool does.
pub mod step {
    /// It wakes another thread of its process.
    pub const HANDS_OVER: u32 = 0;
    /// It sleeps on a futex.
    pub const WAITS: u32 = 1;
    /// It sleeps in an event loop.
    pub const POLLS: u32 = 2;
    /// It sleeps on anything else.
    pub const LEAVES: u32 = 3;
    /// Its steps come too fast, and the next few go unreported.
    pub const SKIPS: u32 = 4;
    /// It ends.
    pub const EXITS: u32 = 5;
}

/// A thread of a managed language took a [`step`].
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Handoff {
    /// [`kind::HANDOFF`].
    pub kind: u32,
    /// From [`step`].
    pub step: u32,
    /// As in [`Pages`].
    pub pid: u32,
    /// The thread.
    pub tid: u32,
    /// As in [`Pages`], for the first two steps.
    pub context: u64,
}

/// The bits of [`StackCopy::flags`].
pub mod copy {
    /// Its call site is likely to be back soon.
    pub const URGENT: u16 = 1;
    /// It is for a [`super::Handoff`], and uses no file. Only an urgent one is copied.
    pub const HANDOFF: u16 = 2;
    /// Its thread is the first of its process.
    pub const FIRST_THREAD: u16 = 4;
}

/// The most words that are sent of the kernel's `struct pt_regs`.
pub const REGISTER_WORDS: usize = 36;

/// A stack that the probe did not recognise. Its bytes follow, from the stack pointer up.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct StackCopy {
    /// [`kind::STACK`].
    pub kind: u16,
    /// Bits from [`copy`].
    pub flags: u16,
    /// How many of the following bytes are valid.
    pub length: u32,
    /// As in [`Pages`].
    pub pid: u32,
    /// The value from [`context::TICKETS`] by which later records name this stack.
    pub ticket: u32,
    /// The key under which to teach the probe this stack.
    pub site: u64,
    /// The user registers.
    pub registers: [u64; REGISTER_WORDS],
}

/// The [`FileName::magic`] of tmpfs.
pub const TMPFS_MAGIC: u64 = 0x0102_1994;
/// The [`FileName::magic`] of btrfs.
pub const BTRFS_MAGIC: u64 = 0x9123_683e;

/// A file seen for the first time. Names follow, each ending in NUL, from the file up to the
/// root of its filesystem.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct FileName {
    /// [`kind::FILE`].
    pub kind: u8,
    /// Nonzero if the names reach the root.
    pub whole: u8,
    /// The inode's type and permissions.
    pub mode: u16,
    /// As in [`Pages`].
    pub pid: u32,
    /// The file's ID.
    pub file: u64,
    /// The inode number.
    pub inode: u64,
    /// The filesystem's magic number.
    pub magic: u64,
    /// The readahead size of its disk, in pages.
    pub readahead: u64,
    /// The file's size, in pages.
    pub pages: u64,
    /// The filesystem's device, in the kernel's encoding.
    pub device: u32,
    /// Tells apart files that reuse an inode number.
    pub generation: u32,
}

/// A process ran code from a mapping of a file.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct CodeMapping {
    /// [`kind::MAPPING`].
    pub kind: u32,
    /// As in [`Pages`].
    pub pid: u32,
    /// The file's ID.
    pub file: u64,
    /// The first address.
    pub start: u64,
    /// The address after the last.
    pub end: u64,
    /// The page of the file that lies at `start`.
    pub page: u64,
}

/// A process began, changed or ended.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Lifecycle {
    /// From [`kind`].
    pub kind: u32,
    /// As in [`Pages`].
    pub pid: u32,
    /// The process that forked it.
    pub parent: u32,
    /// At its end, nonzero if the kernel killed it for lack of memory.
    pub was_killed: u32,
    /// At its end, the processor time of all its threads.
    pub nanoseconds: u64,
    /// The ID of its cgroup, or zero if that is not yet known.
    pub cgroup: u64,
    /// Its name, padded with NUL.
    pub command: [u8; 16],
}
