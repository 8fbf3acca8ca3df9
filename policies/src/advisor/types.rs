//! What the advisor is told, and what it answers.

use crate::{PageRange, ProcessId};

/// The grain of the cache under advice. All sizes are in pages.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The base-2 logarithm of the smallest range worth dropping, at most 6.
    pub chunk_order: u8,
    /// The least free memory to keep, so that the kernel has no cause to reclaim.
    pub min_headroom: u64,
    /// The free memory to keep at first, if the cache is large enough to spare it.
    pub first_headroom: u64,
    /// How far behind a reader to stay.
    pub lag: u64,
    /// The most pages that may be prefetched and not yet used.
    pub prefetch_budget: u64,
    /// The most chunks to track, cached or remembered.
    pub max_chunks: usize,
}

impl Config {
    /// For a real kernel, which reads ahead and is advised after a delay.
    pub fn for_kernel() -> Self {
        Self {
            chunk_order: 6,
            min_headroom: 512,
            first_headroom: 4096,
            lag: 256,
            prefetch_budget: 2048,
            max_chunks: 114_000,
        }
    }

    /// For a modelled cache of single blocks, which takes advice at once.
    pub fn for_blocks() -> Self {
        Self {
            chunk_order: 0,
            min_headroom: 1,
            first_headroom: 1,
            lag: 0,
            prefetch_budget: 8,
            max_chunks: 1 << 22,
        }
    }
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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

/// Why a context gets the advice that it does, or none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Reason {
    /// Reclaim is not taking the target's pages.
    #[default]
    NoPressure,
    /// Its pattern is one that the kernel handles well.
    KernelSuits,
    /// There is no verdict yet.
    NoVerdict,
    /// It loops, and LRU would hold the loop.
    LoopFits,
    /// It looped over more than fits, and has stopped or is between passes.
    LoopIdle,
    /// It loops over more than fits.
    LoopTooLarge,
    /// It has no verdict of its own, but its process loops.
    ProcessLoops,
    /// It has no loop of its own, but scans data that other contexts have scanned.
    Rescans,
    /// It has not returned yet, but reads as the first pass of a reshuffled loop does.
    FirstPass,
    /// It never returns, and other contexts need the memory.
    OthersNeedRoom,
    /// No other context is short of memory.
    NobodyNeedsRoom,
    /// It misses at a stride that readahead does not follow.
    Strided,
    /// It writes, and dirty pages are never dropped.
    Writes,
    /// A rule says so.
    Rule,
    /// Advice cost more reads than it saved.
    Withdrawn,
    /// Events were lost, so only the surest advice is given.
    Cautious,
}

impl Reason {
    /// A clause for people.
    pub fn text(self) -> &'static str {
        match self {
            Self::NoPressure => "the target is not short of cache",
            Self::KernelSuits => "the kernel's own policy suits this pattern",
            Self::NoVerdict => "too little evidence of a pattern",
            Self::LoopFits => "the loop fits in memory",
            Self::LoopIdle => "the loop is not running now",
            Self::LoopTooLarge => "the loop is larger than the memory that it can have",
            Self::ProcessLoops => "its process loops over more than fits",
            Self::Rescans => "it scans data that was scanned before and does not fit",
            Self::FirstPass => {
                "it reads more than fits in no fixed order, and may come round again"
            }
            Self::OthersNeedRoom => "other contexts make better use of the memory",
            Self::NobodyNeedsRoom => "no other context is short of cache",
            Self::Strided => "it reads at a stride that readahead misses",
            Self::Writes => "it writes, and dirty pages are left to the kernel",
            Self::Rule => "a rule says so",
            Self::Withdrawn => "advice was losing reads, and is withdrawn for now",
            Self::Cautious => "events were lost, so advice is cautious",
        }
    }
}

/// What became of a context's advice, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Drops that the kernel confirmed.
    pub dropped: u64,
    /// Dropped pages that were read again while LRU would still have held them.
    pub regretted: u64,
    /// Prefetches that the kernel confirmed.
    pub prefetched: u64,
    /// Prefetched pages that were then referenced.
    pub prefetches_used: u64,
    /// Prefetched pages that were not.
    pub prefetches_wasted: u64,
    /// An estimate: the misses of a modelled LRU cache, less the real ones.
    pub saved: i64,
}

/// The advice for one context.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The policy in force; `None` for the kernel's own.
    pub policy: Option<Pin>,
    /// Why.
    pub reason: Reason,
    /// What has come of it.
    pub tally: Tally,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            dropped: self.dropped + other.dropped,
            regretted: self.regretted + other.regretted,
            prefetched: self.prefetched + other.prefetched,
            prefetches_used: self.prefetches_used + other.prefetches_used,
            prefetches_wasted: self.prefetches_wasted + other.prefetches_wasted,
            saved: self.saved + other.saved,
        }
    }
}
