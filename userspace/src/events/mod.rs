//! The one stream of events, which the model, the advisors, the tuner and the recording all read.

mod cgroups;
mod counters;
pub mod recording;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ampd_policies::advisor::{Advice, Input};
use ampd_policies::{ContextId, FileId, PageRange, ProcessId, Reference, Sampling};
use serde::{Deserialize, Serialize};

pub use self::cgroups::{CgroupEvent, CgroupId, CgroupNames, CgroupState};
pub use self::counters::Tally;
use crate::support::units::PAGE_SIZE;

/// A name from the target: any bytes, to be escaped for each output.
pub type Name = Arc<[u8]>;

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
        /// Whether it is no regular file, but a block device or a directory.
        is_special: bool,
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
    /// Counts that are never sampled, such as the pages that came from disk, readahead included,
    /// and the time that a thread waited for them or for earlier ones.
    Counted {
        process: ProcessId,
        context: ContextId,
        file: FileId,
        tally: Tally,
    },
    /// Never sampled.
    Inserted(Insertion),
    Memory(Memory),
    Health(Arc<Health>),
    /// The advice for one context so far. It replaces the previous one.
    Advice(Arc<AdviceStatus>),
    /// What has been done to one process's readahead on one file. It replaces the previous one.
    Readahead(Arc<ReadaheadStatus>),
    /// How the latest warm start is going. It replaces the previous one.
    WarmStart(WarmStatus),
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
    /// Such a process brought them into the cache, in folios of this order.
    InsertedByOther(PageRange, u8),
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bypass {
    Direct,
    Tmpfs,
}

/// What advice needs to know of a file.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FileAccess {
    pub locator: Locator,
    /// The readahead size of its disk, in pages.
    pub readahead: u16,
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

impl Event {
    /// A regular file that cannot be advised.
    #[cfg(test)]
    pub fn file(id: FileId, path: &[u8]) -> Self {
        Self::File { id, path: path.into(), is_special: false, access: None }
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

    pub fn disk_read(
        process: ProcessId,
        context: ContextId,
        file: FileId,
        pages: u32,
        waited: Duration,
    ) -> Self {
        // A damaged recording must not overflow the sums.
        let micros_waited = waited.as_micros().min(u32::MAX.into()) as u64;
        let tally = Tally { pages_read: pages.into(), micros_waited, ..Tally::default() };
        Self::Counted { process, context, file, tally }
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

/// What was traced, where, and with which probes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Capture {
    /// The target as the user named it: `pid 42`, a cgroup or a command line.
    pub target: Name,
    pub kernel: String,
    pub started_unix_seconds: u64,
    pub probes: Vec<ProbeStatus>,
}

/// Whether one kind of event can be seen on this kernel.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProbeStatus {
    pub probe: Probe,
    pub state: ProbeState,
    /// The attachment point in use, or why there is none.
    pub detail: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Probe {
    Reads,
    Faults,
    Writes,
    Insertions,
    Evictions,
    Processes,
    Waits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProbeState {
    Working,
    /// This kernel has nothing to attach to.
    Unsupported,
    /// It should have attached, and did not.
    Broken,
}

/// A call stack, innermost frame first, with recursion folded.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Stack {
    pub frames: Vec<Frame>,
    /// Why unwinding stopped short, if it did.
    pub failure: Option<StackFailure>,
}

/// A function on a stack. Inlined functions come before their caller and share its offset.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Frame {
    /// The path of the binary, `[jit]`, or a language's name in brackets.
    pub module: Name,
    /// The offset of the program counter or return address in that file.
    pub offset: u64,
    pub symbol: Option<Arc<str>>,
    pub file: Option<Name>,
    pub line: Option<u32>,
    pub inlined: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Language {
    Native,
    Python,
    Java,
    Javascript,
}

impl Language {
    /// What its frames have in place of a binary.
    fn module(self) -> &'static [u8] {
        match self {
            Self::Native => b"[jit]",
            Self::Python => b"[python]",
            Self::Java => b"[java]",
            Self::Javascript => b"[javascript]",
        }
    }
}

impl Frame {
    pub fn of(language: Language, symbol: Arc<str>, file: Option<Name>, line: Option<u32>) -> Self {
        Self {
            module: language.module().into(),
            symbol: Some(symbol),
            file,
            line,
            ..Self::default()
        }
    }

    pub fn language(&self) -> Language {
        let mut managed = [Language::Python, Language::Java, Language::Javascript].into_iter();
        managed.find(|language| *language.module() == *self.module).unwrap_or(Language::Native)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StackFailure {
    /// A kernel thread, such as an io_uring worker, made the reference.
    NoUserStack,
    /// An address lay in no known mapping.
    UnknownMapping,
    /// The binary could not be opened or parsed.
    UnreadableBinary,
    /// There was no usable unwind table, and no frame pointer.
    NoUnwindInfo,
    /// The stack was longer than the copy.
    TooDeep,
    /// The ring buffer had no room for a copy.
    Overload,
    /// The frames of this version of a language's runtime cannot be read.
    UnknownRuntime,
    /// A runtime's structures had changed or gone by the time that they were read.
    UnreadableRuntime,
}

/// The memory that the target has, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Memory {
    pub source: MemorySource,
    pub limit: u64,
    /// Everything that counts against the limit, page cache included.
    pub used: u64,
    /// The page cache within `used`, without tmpfs.
    pub cached: u64,
}

impl Memory {
    /// What counts against the limit besides the cache.
    pub fn non_cache(self) -> u64 {
        self.used.saturating_sub(self.cached)
    }

    /// The pages that the cache can reach.
    pub fn cache_pages(self) -> u64 {
        self.limit.saturating_add(self.cached).saturating_sub(self.used) / PAGE_SIZE
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemorySource {
    #[default]
    Host,
    CgroupV1,
    CgroupV2,
}

/// How capture is doing, and what it costs. Counts are totals since the start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Health {
    /// The sample for busy call sites. No reference is sampled more coarsely than the latest one.
    pub sampling: Sampling,
    /// Whether lost events have forced a coarser sample than the CPU budget alone would.
    pub overloaded: bool,
    pub advice_enabled: bool,
    pub events_lost: u64,
    /// The daemon's processor time.
    pub cpu: Duration,
    /// The time for which ampd only counted.
    pub rested: Duration,
    pub resident_bytes: u64,
    pub kernel_map_bytes: u64,
    pub stacks_recognised: u64,
    pub stacks_unwound: u64,
    pub stacks_failed: Vec<(StackFailure, u64)>,
}

/// The advice that one context has had. Counts are totals since the start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AdviceStatus {
    pub context: ContextId,
    /// The policy in force: `mru`, `lfu`, `drop-first`, `lru`, or `none` for the kernel's own.
    pub policy: String,
    /// Why, as a short clause such as "the loop fits in memory".
    pub reason: String,
    /// Pages that the kernel confirmed dropping.
    pub pages_dropped: u64,
    /// Dropped pages that were read again while the kernel alone would still have held them.
    pub pages_regretted: u64,
    pub pages_prefetched: u64,
    pub prefetches_used: u64,
    pub prefetches_wasted: u64,
    /// An estimate: the reads of the modelled kernel alone, less the real ones.
    pub pages_saved: i64,
}

/// The tuning of one process's readahead on one file. Counts are totals since the start.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct ReadaheadStatus {
    pub process: ProcessId,
    pub file: FileId,
    pub is_off: bool,
    pub times_turned_off: u32,
    /// Why the latest change could not be made, if it could not.
    pub refusal: Option<Arc<str>>,
    /// The longest that a thread was held for a change.
    pub longest_hold: Duration,
    /// An estimate of the readahead that did not happen. It is unknown for a descriptor.
    pub pages_saved: Option<u64>,
}

/// The fetching of remembered pages for one start of the target.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct WarmStatus {
    pub state: WarmState,
    pub pages_remembered: u64,
    /// Those that came from disk, and those of them that the target went on to use.
    pub pages_fetched: u64,
    pub pages_used: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum WarmState {
    /// For the target to use what is remembered, or more of what has been fetched.
    #[default]
    Waiting,
    Fetching,
    Done,
    /// The rest does not fit in free memory.
    NoRoom,
    /// The target reads other pages.
    Unused,
    Failed,
}
