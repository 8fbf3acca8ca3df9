//! The profile at one moment: all that the dashboard, reports and metrics may read.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ampd_policies::detect::AmpDetector;
use ampd_policies::{ContextId, FileId, Map, Pattern, ProcessId};

use super::directories::DirectoryView;
use super::history::History;
use super::neighbours::Neighbours;
use super::plot::Plot;
use super::stacks::SharedStack;
use super::stalls::{ByCause, Stalls};
use super::tally::Tally;
use super::timeline::Span;
use super::trace::SampledTrace;
use crate::events::{
    AdviceStatus, Capture, CgroupId, CgroupNames, Counter, Counts, FileKind, Health, Memory,
    MemorySource, Name, PREFETCH, PrefetchStatus, Probe, ProbeState, ReadaheadStatus, Residency,
    WarmStatus,
};
use crate::model::finding::{Diagnosis, NOTABLE_PAGES};

/// The profile at one moment. The default is that of no events.
#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub capture: Arc<Capture>,
    pub elapsed: Duration,
    pub totals: Totals,
    /// The target's processor time.
    pub ran: Duration,
    /// How many processes the kernel has killed for lack of memory, and the command of the last.
    pub killed: Option<(u64, Name)>,
    pub neighbours: Neighbours,
    pub memory: Option<Memory>,
    /// The last state of memory while it was in use: after the target exits, little is.
    pub busy_memory: Option<Memory>,
    pub health: Arc<Health>,
    pub warm_start: Option<WarmStatus>,
    /// None while no disk has been slow.
    pub prefetch: Option<PrefetchStatus>,
    pub notes: Vec<Arc<str>>,
    pub history: Arc<History>,
    /// The whole run. Its spans add up to the totals.
    pub timeline: Arc<[Span]>,
    /// What was cached of the costliest files when ampd last looked.
    pub residency: Arc<Map<FileId, Residency>>,
    /// If its contexts have been added up or left out, the snapshot that has them all.
    pub original: Option<Arc<Snapshot>>,
    /// Shared by consecutive snapshots while the target is idle.
    pub tables: Arc<Tables>,
    pub is_whole_host: bool,
    /// The one that `--cgroup` named.
    pub traced_cgroup: Option<CgroupId>,
    /// The costliest first. Each holds a snapshot of its own, which lists none.
    pub cgroups: Arc<[Arc<CgroupView>]>,
    pub cgroups_left_out: LeftOut,
}

/// The processes directly in one cgroup.
#[derive(Debug)]
pub struct CgroupView {
    pub id: CgroupId,
    pub names: Arc<CgroupNames>,
    /// As in [`crate::events::CgroupState`].
    pub cache: Option<u64>,
    pub is_removed: bool,
    /// As of its last change. [`Snapshot::around`] brings it up to date.
    pub profile: Snapshot,
    pub(in crate::model) diagnosis: OnceLock<Diagnosis>,
}

impl CgroupView {
    pub fn tally(&self) -> Tally {
        self.profile.totals.tally
    }

    /// In the last second.
    pub fn rate(&self) -> Tally {
        self.profile.history.recent().next_back().unwrap_or_default().rate
    }

    /// The limit that binds it, which may be an ancestor's.
    pub fn limit(&self) -> Option<u64> {
        self.profile.busy_memory.filter(|it| it.source != MemorySource::Host).map(|it| it.limit)
    }
}

/// Counts since the start, including those of rows that were left out.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    pub tally: Tally,
    pub stalls: ByCause,
    /// An estimate of the pages read that had been seen in the cache before.
    pub pages_again: u64,
    pub pages_dropped: u64,
    pub pages_regretted: u64,
    pub pages_prefetched: u64,
    /// The cautious end of an estimate.
    pub pages_saved: i64,
}

impl Totals {
    /// Whether there has been advice, of which neither a gain nor a loss can be shown.
    pub fn is_saving_unknown(&self) -> bool {
        self.pages_saved == 0 && self.pages_dropped > 0
    }
}

/// Each table has its costliest row first.
#[derive(Clone, Debug, Default)]
pub struct Tables {
    pub contexts: Arc<[Arc<ContextView>]>,
    /// How many of `contexts` matter. The rest, such as faults on libraries, follow them.
    pub major_contexts: usize,
    pub processes: Arc<[ProcessView]>,
    pub files: Arc<[FileView]>,
    /// In the order of a tree.
    pub directories: Arc<[DirectoryView]>,
    pub contexts_left_out: LeftOut,
    pub processes_left_out: LeftOut,
    pub files_left_out: LeftOut,
    pub trace: SampledTrace,
    /// About how many pages have been used more than once.
    pub reused_pages: u64,
    /// Where readahead has been tuned, or could not be. The greatest saving comes first.
    pub readahead: Vec<ReadaheadView>,
}

#[derive(Clone, Debug)]
pub struct ReadaheadView {
    pub status: Arc<ReadaheadStatus>,
    pub path: Option<Name>,
}

/// What a table lacks. Its rows and this add up to the totals.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LeftOut {
    /// A row that was evicted twice counts twice.
    pub rows: u64,
    pub tally: Tally,
}

#[derive(Clone, Debug, Default)]
pub struct ContextView {
    pub id: ContextId,
    pub pattern: Pattern,
    pub recency: Option<f64>,
    pub histogram: [f32; AmpDetector::BUCKETS],
    pub tally: Tally,
    /// In the last second.
    pub rate: Tally,
    /// The second in which it last did anything.
    pub last_used: u32,
    pub disk: DiskUse,
    pub stalls: Option<Arc<Stalls>>,
    /// Pages that it asked for ahead of use.
    pub pages_hinted: u64,
    /// Those that it has used of what ampd read ahead.
    pub pages_prefetched: u64,
    /// The contexts that asked for the pages that it is charged with, and how many each did.
    pub prefetched_by: Box<[(ContextId, u64)]>,
    /// Since the start.
    pub distinct_pages: u64,
    /// The pages that it is using now.
    pub footprint: u64,
    /// The processes that ran it, the latest first, and the command of that one.
    pub processes: Box<[ProcessId]>,
    pub command: Name,
    pub stack: SharedStack,
    /// Its costliest files.
    pub files: Box<[FileView]>,
    pub plot: Plot,
    pub advice: Option<Arc<AdviceStatus>>,
    /// If it is a sum of contexts: what they have in common, as safe text, and how many they are. It then
    /// has the stack, pattern and plot of the costliest.
    pub group: Option<(Arc<str>, usize)>,
}

/// The counts of pages are estimates, from a sample.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskUse {
    /// How many times it went to the disk.
    pub misses: u64,
    /// The pages that it read in: those that nothing has used, and those that were cached before.
    pub unused: i64,
    pub again: u64,
    /// Those of the last that the target had dropped itself.
    pub discarded: u64,
    /// The pages that came in a few at a time, each just after the one before.
    pub single_in_order: u64,
}

#[derive(Clone, Debug, Default)]
pub struct ProcessView {
    pub id: ProcessId,
    pub command: Name,
    pub pattern: Pattern,
    pub tally: Tally,
    /// In the last second.
    pub rate: Tally,
    pub stalls: ByCause,
    pub exited: bool,
}

#[derive(Clone, Debug, Default)]
pub struct FileView {
    pub id: FileId,
    /// Capture names only the files that were sampled or read from disk.
    pub path: Option<Name>,
    pub kind: FileKind,
    pub tally: Tally,
}

impl Snapshot {
    /// One cgroup's own snapshot, with what this one says of the capture as a whole.
    pub fn around(&self, part: &Self) -> Self {
        let Self { capture, elapsed, health, notes, is_whole_host, warm_start, prefetch, .. } =
            self.clone();
        Self {
            capture,
            elapsed,
            health,
            notes,
            is_whole_host,
            warm_start,
            prefetch,
            residency: self.residency.clone(),
            ..part.clone()
        }
    }

    /// Whether a list of its cgroups would tell more than the target's name does.
    pub fn lists_cgroups(&self) -> bool {
        match &self.cgroups[..] {
            [] => false,
            [only] => self.is_whole_host || self.traced_cgroup.is_some_and(|it| it != only.id),
            _ => true,
        }
    }

    /// Whether its disk reads go to several caches, so that only each cgroup's own can be explained.
    pub fn is_divided(&self) -> bool {
        let notable = self.cgroups.iter().filter(|it| it.tally().pages_read >= NOTABLE_PAGES);
        let mut caches = notable.filter_map(|it| it.cache);
        let first = caches.next();
        self.lists_cgroups() && (self.is_whole_host || caches.any(|it| Some(it) != first))
    }

    /// `value`, unless the probe that it comes from is not working.
    pub fn known<T>(&self, probe: Probe, value: T) -> Option<T> {
        let mut statuses = self.capture.probes.iter().filter(|status| status.probe == probe);
        let is_working = match statuses.next() {
            Some(status) => status.state == ProbeState::Working,
            // Older recordings lack these.
            None => !matches!(probe, Probe::Waits | Probe::Stalls),
        };
        is_working.then_some(value)
    }

    /// Older recordings have no such probe, and lack what else came with it.
    pub(super) fn lists_waits(&self) -> bool {
        self.capture.probes.iter().any(|status| status.probe == Probe::Waits)
    }

    /// One count of a tally, if it was measured.
    pub fn count(&self, counter: &Counter, tally: Tally) -> Option<u64> {
        self.known(counter.probe, (counter.of)(tally))
    }

    pub fn counts(&self, tally: Tally) -> Counts {
        let counts = tally.reported(|probe| self.known(probe, ()).is_some());
        Counts {
            hit_ratio: counts.references.and(counts.pages_read).and(tally.hit_ratio()),
            ..counts
        }
    }

    /// A context that returns to mapped pages out of order has hits that nothing can see or infer.
    pub fn counts_of(&self, context: &ContextView) -> Counts {
        let counts = self.counts(context.tally);
        let is_blind =
            context.is_mapped() && matches!(context.pattern, Pattern::Other | Pattern::Clustered);
        Counts { hit_ratio: counts.hit_ratio.filter(|_| !is_blind), ..counts }
    }

    /// The pages that a context is using now, if reads can be seen.
    pub fn footprint(&self, context: &ContextView) -> Option<u64> {
        self.known(Probe::Reads, context.footprint).filter(|_| context.has_own_sample())
    }

    /// The pages that the cache could grow to while the target was busy.
    pub fn capacity(&self) -> Option<u64> {
        self.busy_memory.map(Memory::cache_pages)
    }

    /// The time stalled and the processor time, in seconds.
    pub fn busy_seconds(&self) -> f64 {
        (Duration::from_micros(self.totals.tally.micros_stalled).saturating_add(self.ran))
            .as_secs_f64()
    }

    /// The part of the busy time that was stalls.
    pub fn stall_share(&self) -> Option<f64> {
        let stalled = self.known(Probe::Stalls, self.totals.tally.seconds_stalled())?;
        Some(if stalled > 0.0 { stalled / self.busy_seconds() } else { 0.0 })
    }

    /// About how many pages that ampd read ahead have been used.
    pub fn prefetches_used(&self) -> u64 {
        let own = self.by_stack().tables.contexts.iter().find(|it| it.id == PREFETCH);
        self.totals
            .pages_prefetched
            .saturating_sub(own.map_or(0, |it| it.disk.unused.max(0) as u64))
    }

    /// The snapshot in which each context is one stack. Findings and predictions need that.
    pub fn by_stack(&self) -> &Self {
        self.original.as_deref().unwrap_or(self)
    }

    /// The same with other rows for its contexts, of which the first `major` matter.
    pub fn with_contexts(&self, contexts: Arc<[Arc<ContextView>]>, major: usize) -> Self {
        let Tables { contexts: all, contexts_left_out: left_out, .. } = &*self.by_stack().tables;
        let listed: usize = contexts.iter().map(|it| it.group.as_ref().map_or(1, |it| it.1)).sum();
        let rows = left_out.rows + all.len().saturating_sub(listed) as u64;
        let contexts_left_out =
            LeftOut::of(rows, self.totals.tally, contexts.iter().map(|it| it.tally));
        let tables = Tables {
            contexts,
            major_contexts: major,
            contexts_left_out,
            ..Tables::clone(&self.tables)
        };
        let original = self.original.clone().or_else(|| Some(Arc::new(self.clone())));
        Self { tables: Arc::new(tables), original, ..self.clone() }
    }

    /// The contexts that matter.
    pub fn major_contexts(&self) -> &[Arc<ContextView>] {
        &self.tables.contexts[..self.tables.major_contexts]
    }
}

impl ContextView {
    pub fn hex_id(&self) -> String {
        crate::support::text::hex_id(self.id)
    }

    /// Whether it mostly faults on mapped files. Its references and footprint are then lower bounds.
    pub fn is_mapped(&self) -> bool {
        self.tally.faults > self.tally.references / 2
    }

    /// Samples of pages cannot be added up, nor divided among files.
    pub fn has_own_sample(&self) -> bool {
        self.group.as_ref().is_none_or(|it| it.1 == 1 && self.distinct_pages > 0)
    }

    /// Whether it mostly writes.
    pub fn is_writer(&self) -> bool {
        self.tally.writes > self.tally.references / 2
    }

    pub fn stalls_by_cause(&self) -> ByCause {
        self.stalls.as_ref().map(|it| it.by_cause).unwrap_or_default()
    }

    /// The policy that ampd is applying to it, if any.
    pub fn policy(&self) -> Option<&str> {
        let policy = self.advice.as_ref()?.policy.as_str();
        (!matches!(policy, "" | "none")).then_some(policy)
    }
}

impl ProcessView {
    /// The policy that DEAR gives a process with this pattern.
    pub fn policy(&self) -> &'static str {
        match self.pattern {
            Pattern::Loop | Pattern::Sequential => "mru",
            Pattern::Probabilistic => "lfu",
            Pattern::Clustered | Pattern::Other | Pattern::Unknown => "lru",
        }
    }
}

impl FileView {
    /// The path, or words that say that there is none.
    pub fn name(&self) -> &[u8] {
        self.path.as_deref().unwrap_or(b"[unnamed file]")
    }
}

impl LeftOut {
    pub(super) fn of(rows: u64, total: Tally, listed: impl Iterator<Item = Tally>) -> Self {
        Self { rows, tally: total - listed.sum() }
    }

    /// What is lacking once these rows are left out too.
    pub fn and(self, rows: impl ExactSizeIterator<Item = Tally>) -> Self {
        let count = rows.len() as u64;
        Self { rows: self.rows + count, tally: rows.chain([self.tally]).sum() }
    }
}
