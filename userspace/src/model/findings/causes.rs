//! Dividing each context's stalls and disk reads among their causes.

use ampd_policies::Pattern;

use super::Kind;
use crate::events::{Cause, Name};
use crate::model::profile::{ContextView, Snapshot};

/// No usual disk's latency is most of the time that this many pages take.
const LARGE_READ_PAGES: u64 = 256;
/// Long pauses are most of a wait if the mean is this many times the median.
const LONG_PAUSES: f64 = 4.0;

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

/// Something that brings in pages that the target does not use again.
#[derive(Clone, Copy)]
pub enum Polluter<'a> {
    Reader(&'a ContextView),
    Writer(&'a ContextView),
    Neighbour(&'a Name),
}

impl<'a> Polluter<'a> {
    pub fn context(self) -> Option<&'a ContextView> {
        match self {
            Self::Reader(context) | Self::Writer(context) => Some(context),
            Self::Neighbour(_) => None,
        }
    }
}

/// What the target as a whole does to its cache.
pub struct Causes<'a> {
    pub snapshot: &'a Snapshot,
    /// The costliest context that makes passes, if together with others they do not fit.
    pub large_loop: Option<&'a ContextView>,
    /// The largest and its pages, if together they bring in enough to push others out.
    pub polluter: Option<(Polluter<'a>, u64)>,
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

/// Whether it waits although it asks for much at once, or mostly in the long pauses of a rate limit.
pub fn is_throughput_bound(context: &ContextView) -> bool {
    context.stalls.as_ref().is_some_and(|stalls| {
        let mean = context.tally.seconds_stalled() / stalls.count() as f64;
        context.tally.pages_read / stalls.count().max(1) >= LARGE_READ_PAGES
            || mean > LONG_PAUSES * stalls.spread()[0]
    })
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

        let once = contexts().filter(|it| it.pattern == Pattern::Sequential && !rereads(it));
        let once = Vec::from_iter(once.map(|it| match it.is_writer() {
            true => (Polluter::Writer(it), it.distinct_pages),
            false => (Polluter::Reader(it), it.tally.pages_read - again(it)),
        }));
        let scanned =
            once.iter().map(|it| it.1).fold(snapshot.neighbours.pages, u64::saturating_add);
        let neighbour =
            snapshot.neighbours.largest().map(|(name, it)| (Polluter::Neighbour(name), *it));
        let is_polluting = scanned > reused / 2 && scanned.saturating_add(reused) > capacity;
        let loops = || contexts().filter(|it| makes_passes(it) && rereads(it));
        let loops_dominate =
            loops().map(again).sum::<u64>() > contexts().map(again).sum::<u64>() / 2;
        Self {
            snapshot,
            large_loop: loops().max_by_key(|it| again(it)).filter(|_| loops_dominate),
            polluter: once
                .into_iter()
                .chain(neighbour)
                .max_by_key(|it| it.1)
                .filter(|_| is_polluting),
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
        if context.is_writer() && context.tally.faults == 0 {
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
        let is_piecemeal = context.is_piecemeal() && !was_tuned;
        let discarded = context.disk.discarded.min(again);
        let mut parts = vec![
            (Kind::WastedReadahead, wasted),
            (Kind::SelfEviction, discarded),
            (self.cause_of_rereading(context), again - discarded),
        ];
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
        match self.polluter {
            Some(_) if self.reused_fits => Kind::Pollution,
            // Code faults only once it has been evicted, so any order of running it looks like a loop.
            _ if (makes_passes(context) && !context.reads_code()) || is_pushed_out => Kind::Loop,
            _ => Kind::TooLittleMemory,
        }
    }
}
