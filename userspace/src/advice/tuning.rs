//! `--tune-readahead`: feeds the tuner, applies rules, orders the changes and reports them.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ampd_policies::tuner::{Space, Stream, Switch, Tuner};
use ampd_policies::{Access, ContextId, FileId, Map, ProcessId, Reference};

use super::pins::Pins;
use super::rules::{ReadaheadRule, Rules};
use crate::effects::readahead::{CLOSED, Handles, Link, Order, Outcome};
use crate::effects::{Effects, Part};
use crate::events::{Event, Insertion, Memory, ReadaheadStatus};
use crate::model::profile::Profile;
use crate::probes;
use crate::support::units::PAGE_SIZE;

/// The same change to one stream is asked for again after the first time. That doubles whenever
/// it comes to nothing, up to the second.
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// With this many streams changed, those that have not missed for a while are restored.
const MANY_CHANGES: usize = 1024;
const IDLE: Duration = Duration::from_secs(2);
/// With this many streams, those that are not changed are forgotten.
const MAX_STREAMS: usize = 8192;
const MAX_DESCRIPTORS: usize = 256;
const NO_HANDLE: &str = "the program has given its own advice on the descriptor, or reads in a \
                         way that ampd cannot tune";

#[derive(Default)]
struct Entry {
    is_mapped: bool,
    /// The descriptors that have missed with their readahead on.
    descriptors: Vec<u32>,
    /// Readahead has happened since the last order, so the file was opened or mapped anew.
    has_read_ahead: bool,
    is_wanted_off: bool,
    /// What rules say: some miss was under one that forbids tuning, or that forces it.
    is_forbidden: bool,
    is_forced: bool,
    ordered_at: Option<Instant>,
    pause: Duration,
    missed_at: Option<Instant>,
    /// What it saved before the tuner last forgot it.
    saved_before: u64,
    status: ReadaheadStatus,
    reported: ReadaheadStatus,
}

pub struct Tuning {
    tuner: Tuner,
    pins: Pins<ReadaheadRule>,
    link: Link,
    streams: Map<Stream, Entry>,
    is_switched_on: bool,
    /// The last statuses of streams that have ended.
    last_statuses: Vec<Event>,
    /// The waste on each file whose last stream to end had its readahead off.
    last_decisions: Map<FileId, f64>,
}

impl Tuning {
    pub fn new(rules: Rules) -> Self {
        let (tuner, link, streams, last_statuses, last_decisions) = Default::default();
        let pins = Pins::new(rules, Rules::readahead);
        Self { tuner, pins, link, streams, is_switched_on: true, last_statuses, last_decisions }
    }

    /// Switching off restores readahead everywhere.
    fn switch(&mut self, on: bool, profile: &Profile) {
        for stream in Vec::from_iter(self.streams.keys().copied()) {
            self.release(stream, profile);
        }
        (self.is_switched_on, self.tuner) = (on, Tuner::default());
    }

    /// The files whose readahead is off, or was when their readers ended, with their waste.
    pub fn decisions(&self) -> impl Iterator<Item = (FileId, f64)> {
        let live = self.streams.keys().filter_map(|&it| Some((it.1, self.tuner.waste(it)?)));
        live.chain(self.last_decisions.iter().map(|(&file, &waste)| (file, waste)))
    }

    /// Restores readahead everywhere, and waits for that.
    pub fn finish(&mut self) {
        self.link.close().into_iter().for_each(|outcome| self.settle(outcome));
    }

    fn referenced(&mut self, reference: &Reference) {
        self.tuner.referenced(reference);
        if reference.access == Access::Mapped
            && let Some(entry) = self.streams.get_mut(&(reference.process, reference.range.file))
        {
            entry.is_mapped = true;
        }
    }

    fn missed(&mut self, stream: Stream, context: ContextId, pages: u64, profile: &Profile) {
        let rule = self.pins.get(profile, (stream.0, context, stream.1));
        let switch = self.tuner.missed(stream, context, pages, space(profile));
        let Some(entry) = self.streams.get_mut(&stream) else { return };
        entry.is_mapped |= self.tuner.is_mapped(stream);
        entry.missed_at = Some(Instant::now());
        entry.is_forbidden |= rule == Some(ReadaheadRule::Keep);
        entry.is_forced |= rule == Some(ReadaheadRule::Off);
        let is_off = match switch {
            _ if entry.is_forbidden => false,
            _ if rule == Some(ReadaheadRule::Undecided) => {
                entry.is_wanted_off && switch != Some(Switch::On)
            }
            _ if entry.is_forced => true,
            Some(switch) => switch == Switch::Off,
            None => entry.is_wanted_off,
        };
        let is_new = entry.has_read_ahead || !entry.descriptors.is_empty();
        if is_off
            && entry.is_wanted_off
            && is_new
            && entry.may_repeat()
            && !self.link.is_pending(stream)
        {
            self.order(stream, profile);
        } else if switch == Some(Switch::Off) && is_off == entry.is_wanted_off {
            self.tuner.settle(stream, is_off);
        }
        self.want(stream, is_off, profile);
    }

    /// Restores a stream's readahead, and forgets what was learnt of it.
    fn release(&mut self, stream: Stream, profile: &Profile) {
        self.entry(stream).saved_before += self.tuner.saved(stream).unwrap_or(0);
        self.tuner.forget_stream(stream);
        self.want(stream, false, profile);
    }

    fn want(&mut self, stream: Stream, is_off: bool, profile: &Profile) {
        let entry = self.entry(stream);
        if std::mem::replace(&mut entry.is_wanted_off, is_off) != is_off {
            self.order(stream, profile);
        }
    }

    fn order(&mut self, stream: Stream, profile: &Profile) {
        let entry = self.entry(stream);
        (entry.ordered_at, entry.has_read_ahead) = (Some(Instant::now()), false);
        entry.pause = (2 * entry.pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        if !entry.is_wanted_off {
            return self.link.send(Order::On(stream));
        }
        let (is_mapped, descriptors) = (entry.is_mapped, std::mem::take(&mut entry.descriptors));
        let is_forced = entry.is_forced;
        match profile.files().locator(stream.1).filter(|_| is_mapped || !descriptors.is_empty()) {
            Some(file) => {
                self.link.send(Order::Off(stream, Handles { file, is_mapped, descriptors }))
            }
            // A forced stream's first miss can come before its first reference.
            None if is_forced => self.entry(stream).is_wanted_off = false,
            None => self.settle((stream, true, Err(NO_HANDLE.into()))),
        }
    }

    fn settle(&mut self, (stream, is_off, outcome): Outcome) {
        let Some(entry) = self.streams.get_mut(&stream) else { return };
        let status = &mut entry.status;
        // A file that is closed just now is worth a word only if it was judged, and never changed.
        let is_minor = outcome.as_ref().is_err_and(|why| why == CLOSED)
            && (status.times_turned_off > 0 || self.tuner.follows_context(stream));
        if let Ok(held) = outcome {
            if !held.is_zero() || !entry.is_mapped {
                entry.pause = FIRST_PAUSE;
            }
            status.times_turned_off += u32::from(is_off && !status.is_off);
            (status.is_off, status.longest_hold) = (is_off, status.longest_hold.max(held));
        }
        if is_off {
            self.tuner.settle(stream, status.is_off);
            entry.is_wanted_off &= status.is_off || entry.is_forced;
        }
        // Restoring what was never changed leaves the reason why it was not.
        if !is_minor && (is_off || outcome.is_err() || status.times_turned_off > 0) {
            status.refusal = outcome.err().map(Arc::from);
        }
    }

    fn fork(&mut self, parent: ProcessId, child: ProcessId) {
        let mut changed = self.streams_of(parent);
        changed.retain(|it| self.streams[it].is_wanted_off || self.streams[it].status.is_off);
        for &stream in &changed {
            let Entry { is_mapped, is_wanted_off, is_forced, .. } = self.streams[&stream];
            let status = ReadaheadStatus { is_off: true, ..ReadaheadStatus::default() };
            let entry = Entry { is_mapped, is_wanted_off, is_forced, status, ..Entry::default() };
            self.streams.insert((child, stream.1), entry);
            self.tuner.inherit(stream, child);
            self.tuner.settle((child, stream.1), true);
        }
        if !changed.is_empty() {
            self.link.send(Order::Forked { parent, child });
        }
    }

    fn forget(&mut self, process: ProcessId) {
        let mut was_changed = false;
        for (stream, mut entry) in self.streams.extract_if(|stream, _| stream.0 == process) {
            was_changed |= std::mem::take(&mut entry.status.is_off) || entry.ordered_at.is_some();
            self.last_statuses.extend(entry.news(&self.tuner, stream));
            self.last_decisions.remove(&stream.1);
            let waste =
                self.tuner.waste(stream).filter(|_| self.last_decisions.len() < MAX_STREAMS);
            self.last_decisions.extend(waste.map(|waste| (stream.1, waste)));
        }
        self.tuner.forget(process);
        if was_changed {
            self.link.send(Order::Ended(process));
        }
    }

    fn streams_of(&self, process: ProcessId) -> Vec<Stream> {
        self.streams.keys().filter(|stream| stream.0 == process).copied().collect()
    }

    fn entry(&mut self, stream: Stream) -> &mut Entry {
        if self.streams.len() >= MAX_STREAMS && self.streams.len() == self.streams.capacity() {
            self.streams.retain(|stream, it| {
                it.is_wanted_off || it.status.is_off || self.link.changes.0.contains_key(stream)
            });
        }
        self.streams.entry(stream).or_default()
    }
}

fn space(profile: &Profile) -> Space {
    let memory = profile.memory().unwrap_or(Memory { limit: u64::MAX, ..Memory::default() });
    let free = memory.limit.saturating_sub(memory.used) / PAGE_SIZE;
    Space { capacity: memory.cache_pages(), free }
}

impl Part for Tuning {
    fn observe(&mut self, event: &Event, profile: &Profile, effects: &mut Effects) {
        match *event {
            Event::Start(_) => effects.orders.push(probes::Order::ReportDescriptors),
            // The keeper's news must come before the misses of a batch.
            Event::Clock(_) => self.link.poll().into_iter().for_each(|it| self.settle(it)),
            Event::Health(ref health) => self.tuner.expect(health.sampling),
            Event::Named(context) => self.pins.note_named(context),
            Event::AdviceSwitched(on) => self.switch(on, profile),
            Event::WasteRecalled(file, waste) => self.tuner.recall(file, waste),
            Event::Exit(process) => self.forget(process),
            // A process that is described again has become another program.
            Event::Process { id, .. } => {
                self.pins.refresh();
                self.streams_of(id).into_iter().for_each(|it| self.release(it, profile));
            }
            Event::Forked { parent, child } => self.fork(parent, child),
            _ if !self.is_switched_on => {}
            Event::Reference(ref reference) | Event::Begun(ref reference) => {
                self.referenced(reference)
            }
            Event::Descriptor { process, file, number } => {
                let known = &mut self.entry((process, file)).descriptors;
                if !known.contains(&number) && known.len() < MAX_DESCRIPTORS {
                    known.push(number);
                }
            }
            Event::Inserted(Insertion { process, context, range, is_hinted: false, .. }) => {
                let Some(window) = profile.files().readahead(range.file) else { return };
                self.tuner.read_in(process, context, range, window, space(profile));
                let entry = self.entry((process, range.file));
                entry.has_read_ahead |= entry.is_mapped && range.pages > 1;
            }
            Event::Counted { process, context, file, tally, .. } if tally.pages_read > 0 => {
                self.missed((process, file), context, tally.pages_read, profile);
            }
            _ => {}
        }
    }

    /// Tries again to restore what could not be.
    fn tick(&mut self, profile: &Profile, _: &mut Effects) {
        self.pins.refresh();
        if self.link.changes.0.len() >= MANY_CHANGES {
            let is_idle = |it: &Entry| {
                it.is_wanted_off && it.missed_at.is_some_and(|at| at.elapsed() >= IDLE)
            };
            let idle = self.streams.iter().filter(|(_, it)| is_idle(it)).map(|(&stream, _)| stream);
            Vec::from_iter(idle).into_iter().for_each(|stream| self.release(stream, profile));
        }
        let is_stuck = |stream: &&Stream| {
            self.streams.get(stream).is_some_and(|it| !it.is_wanted_off && it.may_repeat())
                && !self.link.is_pending(**stream)
        };
        for stream in Vec::from_iter(self.link.changes.0.keys().filter(is_stuck).copied()) {
            self.order(stream, profile);
        }
    }

    fn report(&mut self, _: &Profile, effects: &mut Effects) {
        let changed =
            self.streams.iter_mut().filter_map(|(&stream, it)| it.news(&self.tuner, stream));
        effects.events.extend(self.last_statuses.drain(..).chain(changed));
    }
}

impl Entry {
    fn may_repeat(&self) -> bool {
        self.ordered_at.is_none_or(|at| at.elapsed() >= self.pause)
    }

    fn news(&mut self, tuner: &Tuner, stream: Stream) -> Option<Event> {
        let status = &mut self.status;
        let saved = self.saved_before + tuner.saved(stream).unwrap_or(0);
        status.pages_saved = self.is_mapped.then_some(saved);
        let is_notable = status.times_turned_off > 0
            || status.refusal.is_some()
            || saved > 0
            || self.reported.pages_saved > Some(0);
        (is_notable && *status != self.reported).then(|| {
            (status.process, status.file) = stream;
            self.reported = status.clone();
            Event::Readahead(Arc::new(status.clone()))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::profile::fixtures::{SCAN, advisable_file, read};

    #[test]
    fn a_recalled_file_with_no_descriptor_to_tune_is_reported_and_one_that_cannot_be_advised_is_not()
     {
        let recalled = [1, 2].map(|file| Event::WasteRecalled(FileId(file << 32), 30.0));
        let reads =
            [(1, 0), (2, 0), (1, 500), (2, 500)].map(|(file, at)| read(SCAN, file, at, 32, true));
        let events = recalled.into_iter().chain([advisable_file(1)]).chain(reads.concat());
        let effects = Effects::of(&mut Tuning::new(Rules::default()), events);
        let [Event::Readahead(status)] = &effects.events[..] else { panic!("{effects:?}") };
        assert_eq!((status.file, status.refusal.as_deref()), (FileId(1 << 32), Some(NO_HANDLE)));
    }
}
