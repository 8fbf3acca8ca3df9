//! The one stream of events, which the model, the advisors, the tuner and the recording all read.

mod authorship;
mod cause;
mod cgroups;
mod counters;
mod files;
mod functions;
mod probe;
pub mod recording;
mod stacks;
mod statuses;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ampd_policies::advisor::{Advice, Input};
use ampd_policies::{ContextId, FileId, PageRange, ProcessId, Reference};

pub use self::authorship::{Author, is_library, is_system_library, key_of};
pub use self::cause::Cause;
pub use self::cgroups::{CgroupEvent, CgroupId, CgroupNames, CgroupState};
pub use self::counters::{COUNTERS, Counter, Counts, Tally, Unit};
pub use self::files::{Bypass, FileAccess, FileKind, Locator, Name, Residency};
pub use self::functions::identity_of;
pub use self::probe::{Capture, Probe, ProbeState, ProbeStatus};
pub use self::stacks::{Frame, Language, NameFailure, Stack, StackFailure};
pub use self::statuses::{
    AdviceStatus, FAST_DISK, Health, Memory, MemorySource, MemoryUses, PrefetchStatus,
    ReadaheadStatus, WarmState, WarmStatus,
};

/// The context that stands for ampd's own reading ahead.
pub const PREFETCH: ContextId = ContextId(ampd_ebpf::context::PREFETCH);
/// Stands for every stack that faults on a cached page of a program or library.
pub const CACHED_CODE: ContextId = ContextId(ampd_ebpf::context::CACHED_CODE);

/// One thing that happened. A process, file or context is described before its first use, and may
/// be described again: after an exec, a rename, or once its symbols are known.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    /// The first event.
    Start(Arc<Capture>),
    /// The time since the start, for the events that follow.
    Clock(Duration),
    Process {
        id: ProcessId,
        command: Name,
    },
    Exit(ProcessId),
    Cgroup(CgroupEvent),
    File {
        id: FileId,
        /// As its reader sees it.
        path: Name,
        kind: FileKind,
        /// None if it cannot be advised. That is not recorded.
        access: Option<Arc<FileAccess>>,
    },
    Context {
        id: ContextId,
        stack: Arc<Stack>,
    },
    Reference(Reference),
    /// References that are only counted, since others to the same pages went unseen.
    CountedReference(Reference),
    /// Counts that are never sampled: the pages that came from disk, readahead included, and at most
    /// one stall.
    Counted {
        process: ProcessId,
        context: ContextId,
        file: FileId,
        tally: Tally,
        cause: Cause,
    },
    /// A process has had this much more processor time.
    Ran(ProcessId, Duration),
    /// The kernel killed a process for lack of memory. Its exit follows.
    Killed(ProcessId),
    /// Never sampled.
    Inserted(Insertion),
    /// The target dropped these pages from the cache itself.
    Discarded(ProcessId, PageRange),
    /// While a cache was full, a process outside the target brought pages into it.
    Crowded {
        cache: u64,
        by: Name,
        pages: u64,
    },
    Memory(Memory),
    Health(Arc<Health>),
    /// The advice for one context so far. It replaces the previous one.
    Advice(Arc<AdviceStatus>),
    /// What has been done to one process's readahead on one file. It replaces the previous one.
    Readahead(Arc<ReadaheadStatus>),
    /// How the latest warm start is going. It replaces the previous one.
    WarmStart(WarmStatus),
    /// What reading ahead has gained so far. It replaces the previous one.
    Prefetch(PrefetchStatus),
    /// What is cached of the costliest files. It replaces the previous one.
    Cached(Arc<Vec<(FileId, Residency)>>),
    /// A sentence that the user should see, such as why advice cannot help on tmpfs.
    Note(Arc<str>),
    /// A step in the work of the advisor of one cache, if there is a recording.
    Journal {
        cache: u16,
        entry: JournalEntry,
    },
    /// A long read that has only begun, and whose pages follow as progress. It is recorded as a
    /// reference.
    Begun(Reference),

    // The rest serve advice and sampling, and are not recorded.
    /// A reference that sampling skipped. Its context is the one last seen at its call site.
    Progress(Reference),
    /// Pages left the cache.
    Evicted(PageRange),
    /// A process outside the target used these pages.
    UsedByOther(PageRange),
    /// Such a process brought this many pages of any files into some cache.
    Outsider {
        process: ProcessId,
        cgroup: CgroupId,
        command: Name,
        pages: u64,
    },
    /// The fetcher with this ID brought these pages in, in folios of this order.
    Fetched(ProcessId, PageRange, u8),
    /// A thread took one of [`ampd_ebpf::step`]. Capture keeps these to itself.
    Handoff {
        process: ProcessId,
        thread: u32,
        step: u32,
        context: ContextId,
    },
    /// A fault mapped those of these pages that were cached.
    FaultAround(ProcessId, PageRange),
    /// A miss came through this descriptor, which has had no advice.
    Descriptor {
        process: ProcessId,
        file: FileId,
        number: u32,
    },
    Forked {
        parent: ProcessId,
        child: ProcessId,
    },
    /// The program of a process that has just been described, and the arguments that name files.
    CommandLine(ProcessId, Name),
    /// The first process of a cgroup, and the directory that has its limits, if that is known.
    CgroupFound(CgroupId, ProcessId, Option<PathBuf>),
    /// The target has this file open in a way that bypasses the page cache.
    Uncached(Bypass, Name),
    /// The next use of pages needed a copy of its stack.
    StackCopied,
    /// A context's frames have all the names that can be found for now.
    Named(ContextId),
    /// The probes have lost this many more events.
    Lost(u64),
    /// The user has switched advice on or off.
    AdviceSwitched(bool),
    /// ampd has begun or ceased to rest, to stay within its budget.
    Resting(bool),
    /// An earlier run kept a file's readahead off, having read this many pages for each one used.
    WasteRecalled(FileId, f64),
}

impl Event {
    /// A regular file that cannot be advised.
    #[cfg(test)]
    pub fn file(id: FileId, path: &[u8]) -> Self {
        Self::File { id, path: path.into(), kind: FileKind::Plain, access: None }
    }

    /// Who used or missed which file, if it tells of that.
    pub fn subject(&self) -> Option<(ProcessId, ContextId, FileId)> {
        match *self {
            Self::Reference(it)
            | Self::CountedReference(it)
            | Self::Begun(it)
            | Self::Progress(it) => Some((it.process, it.context, it.range.file)),
            Self::Inserted(it) => Some((it.process, it.context, it.range.file)),
            Self::Counted { process, context, file, .. } => Some((process, context, file)),
            _ => None,
        }
    }

    /// A thread read pages from disk, or stalled, or both.
    pub fn disk_use(
        (process, context, file): (ProcessId, ContextId, FileId),
        pages: u32,
        (cause, stalled): (Cause, Duration),
    ) -> Self {
        // A damaged recording must not overflow the sums.
        let micros_stalled = stalled.as_micros().min(u32::MAX.into()) as u64;
        let micros_waited = if cause.is_reading() { micros_stalled } else { 0 };
        let tally =
            Tally { pages_read: pages.into(), micros_waited, micros_stalled, ..Tally::default() };
        Self::Counted { process, context, file, tally, cause }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JournalEntry {
    /// A new advisor, which knows nothing, takes this cache's number.
    Opened,
    Input(Input),
    /// Part of its answer to the latest input.
    Decision(Advice),
}

/// Pages that the target brought into the cache: from disk, or by writing, or from a hole.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Insertion {
    pub process: ProcessId,
    pub context: ContextId,
    pub range: PageRange,
    /// Each folio has `2^order` pages.
    pub order: u8,
    /// Whether the program asked for them ahead of use, as with `readahead` or `WILLNEED`.
    pub is_hinted: bool,
    /// Whether their file has a lease. Opening it would signal the holder.
    pub is_leased: bool,
}
