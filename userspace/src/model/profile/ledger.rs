//! The tables of one set of processes: all of the target's, or one cgroup's.

use std::cmp::Reverse;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ampd_policies::detect::Classifier;
use ampd_policies::usage::{self, Usage};
use ampd_policies::{ContextId, FileId, Map, ProcessId, Reference, Sampling};

use super::busy_memory::BusyMemory;
use super::context::Context;
use super::contexts::Contexts;
use super::files::Files;
use super::hints::Hints;
use super::history::Moment;
use super::processes::Processes;
use super::share::Share;
use super::snapshot::{LeftOut, ReadaheadView, Snapshot, Tables, Totals};
use super::stacks::Frames;
use super::tally::{self, Tally};
use super::timeline::Timeline;
use super::trace::SampledTrace;
use crate::events::{AdviceStatus, Event, FileKind, Insertion, PREFETCH, ReadaheadStatus};

const MAX_NOTES: usize = 32;
/// With this many files under readahead tuning, the quarter that saved least is no longer listed.
const MAX_TUNED: usize = 16_384;
/// A rate over a shorter time than this would be noise.
const MIN_INTERVAL: Duration = Duration::from_millis(500);
/// The contexts' memory is checked after this many events and sampled pages.
const TRIM_EVERY: usize = 1 << 15;

#[derive(Clone, Debug, Default)]
pub struct Ledger {
    /// The next snapshot, but for its tables.
    pub head: Snapshot,
    pub classifier: Classifier,
    pub contexts: Contexts,
    frames: Frames,
    pub processes: Processes,
    pub files: Files,
    share: Share,
    hints: Hints,
    trace: SampledTrace,
    timeline: Timeline,
    usage: Usage<ContextId>,
    readahead: Map<(ProcessId, FileId), Arc<ReadaheadStatus>>,
    /// The sample that capture sends of busy call sites.
    sampling: Sampling,
    last_tick: Moment,
    /// Whether some rate is above zero.
    was_busy: bool,
    busy_memory: BusyMemory,
    work_since_trim: usize,
    /// Emptied by each event that changes a table.
    tables: OnceLock<Arc<Tables>>,
}

impl Ledger {
    pub fn apply(&mut self, event: &Event) {
        let second = self.second();
        match event {
            Event::Start(capture) => return self.head.capture = Arc::clone(capture),
            Event::Clock(time) => return self.advance(*time),
            Event::Health(health) => {
                self.head.health = Arc::clone(health);
                return self.expect(health.sampling);
            }
            Event::WarmStart(status) => return self.head.warm_start = Some(*status),
            Event::Prefetch(status) => return self.head.prefetch = Some(*status),
            Event::Cached(files) => {
                return self.head.residency = Arc::new(files.iter().cloned().collect());
            }
            Event::Note(note) => return self.note(note),
            &Event::Memory(memory) => {
                self.head.busy_memory =
                    self.busy_memory.follow(memory, self.head.totals.tally.references);
                return self.head.memory = Some(memory);
            }
            Event::Process { id, command } => {
                self.processes.describe(*id, command, second, &mut self.classifier);
            }
            Event::Ran(_, time) => return self.head.ran = self.head.ran.saturating_add(*time),
            Event::Killed(id) => {
                let count = self.head.killed.as_ref().map_or(0, |(count, _)| *count) + 1;
                self.head.killed =
                    Some((count, self.processes.command(*id).cloned().unwrap_or_default()));
            }
            Event::Exit(id) => self.processes.exit(*id, &mut self.classifier),
            Event::File { id, path, kind, access } => {
                if self.files.describe(*id, path, second) {
                    self.contexts.rename(*id);
                }
                self.files.set_kind(*id, *kind, access.as_deref());
            }
            Event::Context { id, stack } => self.context(*id).stack = self.frames.share(stack),
            Event::Reference(reference) | Event::Begun(reference) => self.observe(reference),
            Event::CountedReference(reference) => self.count_reference(reference),
            &Event::Counted { process, context, file, tally, cause } => {
                self.count(process, context, file, tally);
                if self.share == Share::default() {
                    self.timeline.count(context, tally, cause);
                }
                if let micros @ 1.. = tally.micros_stalled {
                    self.head.totals.stalls.add(cause, micros);
                    self.processes.note_cause(process, cause, micros);
                    Arc::make_mut(self.context(context).stalls.get_or_insert_default())
                        .add(cause, micros);
                }
                self.context(context).disk.misses += u64::from(tally.pages_read > 0);
                self.settle_claim_on(context);
            }
            Event::Inserted(insertion) => self.note_insertion(insertion),
            Event::Discarded(_, range) => return self.usage.discarded(*range),
            Event::Crowded { by, pages, .. } => self.head.neighbours.add(by, *pages),
            Event::Advice(advice) => self.advise(advice),
            Event::Readahead(status) => self.note_tuning(status),
            _ => return,
        }
        self.tables.take();
        self.work_since_trim = self.work_since_trim.saturating_add(1);
        if self.work_since_trim >= self.share.of(TRIM_EVERY, 1024) {
            self.work_since_trim = 0;
            self.contexts.trim(second, &mut self.classifier);
        }
    }

    pub fn expect(&mut self, sampling: Sampling) {
        self.usage.expect(sampling);
        if sampling < std::mem::replace(&mut self.sampling, sampling) && self.trace.offer(sampling)
        {
            self.tables.take();
        }
    }

    /// Keeps its tables to a share of their full size from now on.
    pub fn keep_to(&mut self, share: Share) {
        if std::mem::replace(&mut self.share, share) == share {
            return;
        }
        let second = self.second();
        self.contexts.keep_to(share, second, &mut self.classifier);
        self.processes.keep_to(share, second, &mut self.classifier);
        self.files.keep_to(share, second);
        self.trace.keep_to(share);
        self.usage.max_pages = share.of(usage::MAX_PAGES, usage::MAX_PAGES / 16);
        self.hints.share = share;
        // Only the whole makes stacks and a timeline.
        (self.frames, self.timeline) = Default::default();
        self.tables.take();
    }

    /// Takes the stack of a context and the path of a file from the whole, if it lacks them.
    pub fn borrow_names(&mut self, whole: &Self, context: ContextId, file: FileId) {
        if self.contexts.get(context).is_none_or(|it| it.stack.frames.is_empty()) {
            self.borrow_stack(whole, context);
        }
        if !self.files.is_named(file)
            && let Some(path) = whole.files.path(file)
        {
            self.files.describe(file, &path, self.second());
            self.files.set_kind(file, whole.files.kind(file), None);
        }
    }

    pub fn borrow_stack(&mut self, whole: &Self, id: ContextId) {
        if let Some(context) = whole.contexts.get(id) {
            self.context(id).stack = context.stack.clone();
            self.tables.take();
        }
    }

    /// Whether its tables are no longer those of its last snapshot.
    pub fn has_changed(&self) -> bool {
        self.tables.get().is_none()
    }

    /// Takes time in proportion to the tables, and next to none if they have not changed.
    pub fn snapshot(&self) -> Snapshot {
        // Every cgroup would list the same faults on libraries, at more cost than all the rest.
        let keeps_minor = if self.share == Share::default() {
            |_| true
        } else {
            |it: Tally| it.pages_read + it.micros_stalled > 0
        };
        let tables =
            || Tables { directories: self.files.directories(), ..self.build_tables(keeps_minor) };
        let tables = Arc::clone(self.tables.get_or_init(|| Arc::new(tables())));
        Snapshot { tables, timeline: self.timeline.spans().collect(), ..self.head.clone() }
    }

    pub fn outline(&self) -> Snapshot {
        Snapshot { tables: Arc::new(self.build_tables(|_| false)), ..self.head.clone() }
    }

    fn build_tables(&self, keeps_minor: fn(Tally) -> bool) -> Tables {
        let total = self.head.totals.tally;
        let (processes, other_processes) = self.processes.views(&self.classifier);
        let (files, other_files) = self.files.views();
        let tuned = |status: &Arc<ReadaheadStatus>| ReadaheadView {
            status: Arc::clone(status),
            path: self.files.path(status.file),
        };
        let mut readahead = Vec::from_iter(self.readahead.values().map(tuned));
        readahead
            .sort_by_key(|it| (Reverse(it.status.pages_saved), it.status.process, it.status.file));
        Tables {
            readahead,
            reused_pages: self.usage.reused_pages(),
            processes_left_out: LeftOut::of(
                other_processes,
                total,
                processes.iter().map(|it| it.tally),
            ),
            files_left_out: LeftOut::of(other_files, total, files.iter().map(|it| it.tally)),
            processes,
            files,
            trace: self.trace.clone(),
            ..self.contexts.views(&self.classifier, &self.files, total, keeps_minor)
        }
    }

    fn second(&self) -> u32 {
        self.head.elapsed.as_secs().try_into().unwrap_or(u32::MAX)
    }

    fn context(&mut self, id: ContextId) -> &mut Context {
        self.contexts.entry(id, self.second(), &mut self.classifier)
    }

    fn count(&mut self, process: ProcessId, context: ContextId, file: FileId, tally: Tally) {
        let second = self.second();
        self.head.totals.tally += tally;
        self.processes.count(process, tally, second, &mut self.classifier);
        self.files.count(file, tally, second);
        let context = self.contexts.entry(context, second, &mut self.classifier);
        context.run_by(process, || self.processes.command(process).cloned());
        context.count(file, tally, second);
    }

    fn count_reference(&mut self, reference: &Reference) {
        let Reference { process, context, range, .. } = *reference;
        self.count(process, context, range.file, Tally::of_reference(reference));
    }

    fn observe(&mut self, reference: &Reference) {
        let Reference { context: id, range, .. } = *reference;
        self.count_reference(reference);
        if let Some(asker) = self.hints.use_pages(reference) {
            self.settle_claim_on(asker);
        }
        self.classifier.observe(reference);
        self.usage.referenced(reference, |reader, pages| {
            if let Some(reader) = self.contexts.get_mut(reader) {
                reader.disk.unused -= pages as i64;
            }
        });

        let millis = self.head.elapsed.as_millis() as u32;
        let context = self.contexts.entry(id, self.second(), &mut self.classifier);
        context.distinct.spans.cover(range);
        self.trace.begin(reference);
        for (page, hash) in reference.sampling.pages(range) {
            self.work_since_trim = self.work_since_trim.saturating_add(1);
            self.trace.touch(reference, page, hash);
            if context.touch(reference, page, hash, millis) {
                context.follow_footprint(self.classifier.context(id));
            }
        }
    }

    fn note_insertion(&mut self, insertion: &Insertion) {
        let Insertion { process, context: id, range, .. } = *insertion;
        if !self.files.note_miss(insertion) {
            return;
        }
        if self.files.kind(range.file) == FileKind::Compressed {
            let tally = Tally { pages_unpacked: range.pages.into(), ..Tally::default() };
            self.count(process, id, range.file, tally);
        }
        let arrival = self.usage.read_in(range, id);
        self.head.totals.pages_again += arrival.again;
        self.head.totals.pages_prefetched += if id == PREFETCH { range.pages.into() } else { 0 };
        let second = self.second();
        let context = self.contexts.entry(id, second, &mut self.classifier);
        context.disk.unused += arrival.unused as i64;
        context.disk.again += arrival.again;
        context.disk.discarded += arrival.discarded;
        context.bring_in(range);
        if insertion.is_hinted {
            self.hints.ask(id, range);
            context.pages_hinted += u64::from(range.pages);
            context.meter.last_used = second;
        } else {
            self.hints.take(range);
        }
        // Most use of a mapping is unseen, and what it brings in shows the memory that it takes.
        if context.meter.total.faults > 0 {
            self.trace.read_in(insertion);
        }
    }

    /// Moves disk reads from a context that asked for pages to the one that used them.
    fn settle_claim_on(&mut self, asker: ContextId) {
        let second = self.second();
        let Some(claim) = self.hints.claim_on(asker) else { return };
        let (contexts, classifier) = (&mut self.contexts, &mut self.classifier);
        let (pages, misses) =
            contexts.entry(asker, second, classifier).give_up_reads(claim.file, claim.pages);
        claim.pages -= pages;
        if pages > 0 {
            let user = contexts.entry(claim.user, second, classifier);
            user.take_over_reads(asker, claim.file, pages, second);
            user.disk.misses += misses;
        }
    }

    fn advise(&mut self, advice: &Arc<AdviceStatus>) {
        let previous =
            self.context(advice.context).advice.replace(Arc::clone(advice)).unwrap_or_default();
        let totals = &mut self.head.totals;
        let grow = |total: &mut u64, count: fn(&AdviceStatus) -> u64| {
            *total = total.saturating_sub(count(&previous)).saturating_add(count(advice));
        };
        grow(&mut totals.pages_dropped, |advice| advice.pages_dropped);
        grow(&mut totals.pages_regretted, |advice| advice.pages_regretted);
        grow(&mut totals.pages_prefetched, |advice| advice.pages_prefetched);
        let saved = advice.pages_saved.saturating_sub(previous.pages_saved);
        totals.pages_saved = totals.pages_saved.saturating_add(saved);
    }

    fn note_tuning(&mut self, status: &Arc<ReadaheadStatus>) {
        if self.readahead.len() >= MAX_TUNED {
            let savings =
                self.readahead.iter().map(|(&key, it)| (it.pages_saved.unwrap_or(0) as f64, key));
            tally::least_quarter(savings).iter().for_each(|key| drop(self.readahead.remove(key)));
        }
        let previous = self.readahead.insert((status.process, status.file), Arc::clone(status));
        let before = previous.and_then(|it| it.pages_saved).unwrap_or(0);
        let total = &mut self.head.totals.pages_saved;
        *total = total
            .saturating_add_unsigned(status.pages_saved.unwrap_or(0))
            .saturating_sub_unsigned(before);
    }

    fn note(&mut self, note: &Arc<str>) {
        let notes = &mut self.head.notes;
        if !notes.contains(note) {
            if notes.len() == MAX_NOTES {
                notes.remove(0);
            }
            notes.push(Arc::clone(note));
        }
    }

    /// Moves the clock, and once a second brings the rates and the history up to date.
    fn advance(&mut self, time: Duration) {
        self.head.elapsed = self.head.elapsed.max(time);
        if self.share == Share::default() {
            self.timeline.advance(self.head.elapsed, self.head.totals.pages_saved);
        }
        let interval = self.head.elapsed - self.last_tick.time;
        if self.head.elapsed.as_secs() == self.last_tick.time.as_secs() || interval < MIN_INTERVAL {
            return;
        }
        let Totals { tally, pages_saved, .. } = self.head.totals;
        let now = Moment { time: self.head.elapsed, tally, pages_saved };
        let is_busy = std::mem::replace(&mut self.last_tick, now).tally != now.tally;
        Arc::make_mut(&mut self.head.history).push(now);
        if std::mem::replace(&mut self.was_busy, is_busy) || is_busy {
            self.contexts.tick(interval, &self.classifier);
            self.processes.tick(interval);
            self.tables.take();
        }
    }
}
