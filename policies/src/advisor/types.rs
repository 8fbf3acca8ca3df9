//! What the advisor is told, and what it answers.

use crate::detect::{Classifier, Verdict};
use crate::{ContextId, FileId, PageRange, Pattern, ProcessId, Reference};

/// The grain of the cache under advice. All sizes are in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Config {
    /// The base-2 logarithm of the smallest range worth dropping, at most 6.
    pub chunk_order: u8,
    /// The least free memory to keep, so that the kernel has no cause to reclaim.
    pub min_headroom: u64,
    /// The free memory to keep at first, if the cache is large enough to spare it.
    pub first_headroom: u64,
    /// How far behind a reader to stay.
    pub lag: u64,
    /// The most chunks to track, cached or remembered.
    pub max_chunks: usize,
    /// The most pages to follow from one use to the next.
    pub max_samples: usize,
    /// Whether the cache alone is one LRU list, unlike Linux's.
    pub is_plain_lru: bool,
}

impl Config {
    /// For a real kernel, which reads ahead and is advised after a delay.
    pub fn for_kernel() -> Self {
        Self {
            chunk_order: 6,
            min_headroom: 512,
            first_headroom: 4096,
            lag: 256,
            max_chunks: crate::table_size(17),
            max_samples: crate::table_size(13),
            is_plain_lru: false,
        }
    }
}

/// All that an advisor is ever told.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Input {
    /// The target used pages. See [`super::Advisor::needs_every_reference`].
    Referenced {
        /// Who used which.
        reference: Reference,
        /// The policy that a rule fixes for this use.
        rule: Option<Policy>,
        /// What the detectors say now, if they saw this reference.
        verdict: Option<Verdict>,
    },
    /// A process outside the target used these pages.
    ReferencedByOther(PageRange),
    /// Pages entered the cache.
    Inserted {
        /// The pages.
        range: PageRange,
        /// Each folio has `2^order` of them.
        order: u8,
        /// Who brought them in. Only older recordings lack that.
        by: Option<User>,
    },
    /// Of the pages that someone brought in, this many came from disk.
    ReadFromDisk {
        /// How many.
        pages: u32,
        /// Who.
        by: User,
    },
    /// These pages left the cache.
    Evicted(PageRange),
    /// What has been written to this file has reached the disk.
    Synced(FileId),
    /// A reading of memory, and a request for advice.
    Room(Room),
    /// Events were lost, so what the advisor knows may be wrong.
    EventsLost,
    /// No advice will be carried out until it is next asked for.
    Idle,
    /// What an earlier run learnt of a context that has yet to appear.
    Recalled(ContextId, Habit),
}

/// How a context behaved in an earlier run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Habit {
    /// AMP's verdict.
    pub pattern: Pattern,
    /// About how many pages it used.
    pub footprint: u64,
    /// Whether the kernel alone made it read much again.
    pub was_starving: bool,
    /// Whether it leapt about its file.
    pub is_scattered: bool,
    /// Evenly spaced quantiles of how long its pages waited to be used again, in pages read in, or
    /// zeros.
    pub reuse_times: [u32; 8],
}

/// A context, and the policy that a rule fixes for what it is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct User {
    /// The context.
    pub context: ContextId,
    /// The policy.
    pub rule: Option<Policy>,
}

impl Input {
    /// The input for a reference that `verdicts` has seen, unless it has no weight.
    pub fn of_reference(reference: Reference, rule: Option<Policy>, verdicts: &Classifier) -> Self {
        let verdict = (reference.weight > 0).then(|| verdicts.verdict(&reference));
        Self::Referenced { reference, rule, verdict }
    }
}

/// The state of the target's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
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
    /// Read these pages in. Only older recordings have this: see [`crate::ahead`].
    Prefetch(PageRange),
}

impl Advice {
    /// The pages that it concerns.
    pub fn range(self) -> PageRange {
        let (Self::Drop { range, .. } | Self::Prefetch(range)) = self;
        range
    }
}

/// The name for how a context's pages are treated. A rule can fix any but `Lru`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Policy {
    /// Treat as a loop: keep a stable part and drop behind the reader.
    Mru,
    /// Drop the rarely used first.
    Lfu,
    /// Treat as sequential: give up these pages before any others.
    DropFirst,
    /// Give up pages that have waited too long, when a loop needs the room.
    Lru,
    /// Never advise: the kernel's own policy.
    None,
}

/// Why a context gets the advice that it does, or none. Each displays as a clause for people.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::Display)]
#[expect(missing_docs, reason = "each has its text")]
pub enum Reason {
    #[default]
    #[strum(to_string = "the target is not short of cache")]
    NoPressure,
    #[strum(to_string = "the kernel's own policy suits this pattern")]
    KernelSuits,
    #[strum(to_string = "too little evidence of a pattern")]
    NoVerdict,
    #[strum(to_string = "the loop fits in memory")]
    LoopFits,
    #[strum(to_string = "the loop is not running now")]
    LoopIdle,
    #[strum(to_string = "the loop is larger than the memory that it can have")]
    LoopTooLarge,
    #[strum(to_string = "in an earlier run it looped over more than fits")]
    Remembered,
    #[strum(to_string = "its process loops over more than fits")]
    ProcessLoops,
    #[strum(to_string = "it scans data that was scanned before and does not fit")]
    Rescans,
    #[strum(to_string = "it reads more than fits in no fixed order, and may come round again")]
    FirstPass,
    #[strum(to_string = "other contexts make better use of the memory")]
    OthersNeedRoom,
    #[strum(to_string = "the target has moved on, so the pages that were kept are let go")]
    MovedOn,
    #[strum(to_string = "no other context is short of cache")]
    NobodyNeedsRoom,
    #[strum(to_string = "it writes, and dirty pages are left to the kernel")]
    Writes,
    #[strum(to_string = "a rule says so")]
    Rule,
    #[strum(to_string = "advice was losing reads, and is withdrawn for now")]
    Withdrawn,
    #[strum(to_string = "events were lost, so advice is cautious")]
    Cautious,
}

/// What became of a context's advice, in pages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, derive_more::Add)]
pub struct Outcome {
    /// Drops that the kernel confirmed.
    pub dropped: u64,
    /// Dropped pages that were read again while the kernel alone would still have held them.
    pub regretted: u64,
    /// A cautious estimate: the reads of the modelled kernel alone, less the real ones. It is zero
    /// where neither a gain nor a loss can be shown.
    pub saved: i64,
}

/// The advice for one context.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    /// The policy in force; `None` for the kernel's own.
    pub policy: Option<Policy>,
    /// Why.
    pub reason: Reason,
    /// What has come of it.
    pub outcome: Outcome,
}
