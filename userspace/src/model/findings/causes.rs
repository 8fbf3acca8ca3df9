//! Dividing each context's stalls and disk reads among their causes.

use ampd_policies::Pattern;

use super::Kind;
use crate::events::Cause;
use crate::model::profile::{ContextView, Snapshot};

/// Below this many pages, a request's fixed cost outweighs its size. Readahead starts above it.
const SMALL_READ_PAGES: u64 = 16;

/// Part of one context's stalls and disk reads.
#[derive(Clone, Copy)]
pub struct Blame<'a> {
    pub kind: Kind,
    pub context: &'a ContextView,
    pub pages: u64,
    pub cause: Cause,
    pub seconds: f64,
}

impl Blame<'_> {
    /// Seconds, with pages to settle ties and to stand in where there are none.
    pub fn cost(&self) -> f64 {
        self.seconds + self.pages as f64 * 1e-7
    }
}

/// What the target as a whole does to its cache.
pub struct Causes<'a> {
    pub snapshot: &'a Snapshot,
    /// The costliest context that makes passes, if together with others they do not fit.
    pub large_loop: Option<&'a ContextView>,
    /// The largest one-pass reader, if all such readers bring in enough to push others out.
    pub one_pass: Option<&'a ContextView>,
    /// Whether the data that is used again would fit, with nothing else in the cache.
    reused_fits: bool,
    /// Whether each context's whole footprint would too. Pages that are used once take room as well.
    pub all_fits: bool,
    capacity: u64,
}

/// A scan that re-reads is going over what an earlier scan went over.
pub fn makes_passes(context: &ContextView) -> bool {
    matches!(context.pattern, Pattern::Loop | Pattern::Sequential)
}

impl<'a> Causes<'a> {
    pub fn of(snapshot: &'a Snapshot) -> Self {
        let contexts = || snapshot.major_contexts().iter().map(AsRef::<ContextView>::as_ref);
        let again = |context: &ContextView| snapshot.pages_read_again(context);
        let rereads = |context: &&ContextView| again(context) > context.tally.pages_read / 8;
        let capacity = snapshot.capacity().unwrap_or(0);
        // The part of a mapping that stays in memory is used unseen, but has a footprint.
        let footprints = contexts().filter(rereads).map(|context| context.footprint);
        let reused = footprints.fold(snapshot.tables.reused_pages, u64::max);

        let first_reads = |context: &ContextView| context.tally.pages_read - again(context);
        let scans = || contexts().filter(|it| it.pattern == Pattern::Sequential && !rereads(it));
        let scanned: u64 = scans().map(first_reads).sum();
        let is_polluting = scanned > reused / 2 && scanned + reused > capacity;
        let loops = || contexts().filter(|it| makes_passes(it) && rereads(it));
        let loops_dominate =
            loops().map(again).sum::<u64>() > contexts().map(again).sum::<u64>() / 2;
        Self {
            snapshot,
            large_loop: loops().max_by_key(|it| again(it)).filter(|_| loops_dominate),
            one_pass: scans().max_by_key(|it| first_reads(it)).filter(|_| is_polluting),
            reused_fits: reused <= capacity,
            all_fits: contexts().map(|it| it.footprint).fold(reused, u64::max) <= capacity,
            capacity,
        }
    }

    pub fn unused(&self, context: &ContextView) -> u64 {
        self.snapshot.pages_unused(context).unwrap_or(0)
    }

    /// Its reads, by why they were made, and its other stalls, by what they waited for.
    pub fn blame(&self, context: &'a ContextView) -> impl Iterator<Item = Blame<'a>> + use<'a> {
        let (read, stalls) = (context.tally.pages_read, context.stalls_by_cause());
        // Pages that nothing references are metadata, or bypass the cache.
        let reads_files = stalls.seconds(Cause::Read) >= stalls.seconds(Cause::Metadata)
            && context.id.0 != ampd_ebpf::context::UNCACHED;
        let mut parts = if reads_files { self.divide_reads(context) } else { Vec::new() };
        parts.retain(|&(_, pages)| pages > 0);
        let has_parts = !parts.is_empty();
        let of_reads = parts.into_iter().map(move |(kind, pages)| {
            let seconds = stalls.seconds(Cause::Read) * pages as f64 / read as f64;
            Blame { kind, cause: Cause::Read, context, pages, seconds }
        });
        let others = stalls.each().filter(|&(_, seconds)| seconds > 0.0);
        of_reads.chain(others.filter_map(move |(cause, seconds)| {
            let kind = match cause {
                Cause::Read if has_parts => return None,
                // It waits for pages that others read in.
                Cause::Read => Kind::SlowReads,
                Cause::Metadata => Kind::Metadata,
                Cause::Direct => Kind::DirectIo,
                Cause::Sync => Kind::Sync,
                Cause::Write => Kind::SlowWrites,
                Cause::Swap => Kind::Swap,
                Cause::Reclaim | Cause::Other => Kind::Unexplained,
            };
            let pages = if cause == Cause::Metadata && !reads_files { read } else { 0 };
            Some(Blame { kind, cause, context, pages, seconds })
        }))
    }

    fn divide_reads(&self, context: &ContextView) -> Vec<(Kind, u64)> {
        let (read, unused) = (context.tally.pages_read, self.unused(context));
        let was_tuned = self.snapshot.was_tuned(context);
        if context.tally.writes > context.tally.references / 2 && context.tally.faults == 0 {
            return vec![(Kind::ReadBeforeWrite, read)];
        }
        if context.disk.single_in_order > read / 2 && !was_tuned {
            return vec![(Kind::ReadaheadOff, read)];
        }
        // All readahead overshoots a little, which is part of the cost of whatever set it off.
        let was_tuned = unused > 0 && was_tuned;
        let wasted = if unused > read / 2 || was_tuned { unused } else { 0 };
        let share_again = self.snapshot.pages_read_again(context) as f64 / read.max(1) as f64;
        let again = ((read - wasted) as f64 * share_again) as u64;
        let is_piecemeal = read < context.disk.misses * SMALL_READ_PAGES && !was_tuned;
        let mut parts =
            vec![(Kind::WastedReadahead, wasted), (self.cause_of_rereading(context), again)];
        let first = read - wasted - again;
        if is_piecemeal && self.is_starting() {
            parts.push((Kind::ColdStart, first));
        } else if first > read / 4 * 3 {
            // Otherwise its first pass would be named beside the fault that repeats it.
            parts.push((Kind::SlowReads, first));
        }
        parts
    }

    /// Once more has been read than fits, no warm start could have spared the first reads.
    fn is_starting(&self) -> bool {
        self.capacity == 0 || self.snapshot.totals.tally.pages_read <= self.capacity
    }

    fn cause_of_rereading(&self, context: &ContextView) -> Kind {
        let is_pushed_out = self.large_loop.is_some() && context.footprint < self.capacity;
        match self.one_pass {
            Some(_) if self.reused_fits => Kind::Pollution,
            _ if makes_passes(context) || is_pushed_out => Kind::Loop,
            _ => Kind::TooLittleMemory,
        }
    }
}
