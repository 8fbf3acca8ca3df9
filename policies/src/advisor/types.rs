//! What the advisor is told, and what it answers.

use crate::{PageRange, ProcessId};

/// The grain of the cache under advice. All sizes are in pages.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The base-2 logarithm of the smallest range worth dropping, at most 6.
    pub chunk_order: u8,
    /// The least free memory to keep, so that the kernel has no cause to reclaim.
    pub min_headroom: u64,
    /// How far behind a reader to stay.
    pub lag: u64,
    /// The most pages that may be prefetched and not yet used.
    pub prefetch_budget: u64,
    /// The most chunks to track, cached or remembered.
    pub max_chunks: usize,
}

/// The state of the target's memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    /// The pages that the page cache could grow to.
    pub capacity: u64,
    /// The pages that are free, or will be once earlier advice has been carried out.
    pub free: u64,
    /// Seconds since any fixed moment, to tell when written pages have reached the disk.
    pub seconds: u32,
}

/// Something to ask of the kernel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Evict these pages.
    Drop {
        /// The pages.
        range: PageRange,
        /// A process that has them mapped.
        mapped_by: Option<ProcessId>,
    },
    /// Read these pages in.
    Prefetch(PageRange),
}

/// A policy that the user has fixed, in place of a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pin {
    /// Treat as a loop: keep a stable part and drop behind the reader.
    Mru,
    /// Drop the rarely used first.
    Lfu,
    /// Treat as sequential: give up these pages before any others.
    DropFirst,
    /// Never advise: the kernel's own policy.
    Exclude,
}
