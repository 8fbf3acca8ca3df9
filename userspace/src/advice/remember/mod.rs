//! `--remember`: carrying what was learnt from one run to the next, and starting warm.
//!
//! | file | job |
//! |---|---|
//! | this one | Learns from events, and settles what is kept. |
//! | `format`, `store` | The file. |
//! | `names`, `commands` | Recognise remembered files and programs. |
//! | `warm_start` | Brings the pages back. |

mod commands;
mod format;
mod names;
mod store;
#[cfg(test)]
mod tests;
mod warm_start;

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use ampd_policies::advisor::Habit;
use ampd_policies::warm::{Touch, Wanted, WorkingSet};
use ampd_policies::{Access, ContextId, FileId, PageRange, ProcessId};
use anyhow::Result;
use itertools::Itertools;
use smart_default::SmartDefault;

use self::commands::Commands;
use self::format::{Knowledge, MAX_HABITS};
use self::names::Names;
pub use self::store::Opened;
use self::store::Store;
use self::warm_start::WarmStart;
use super::rules::{Rules, Subject};
use super::{Advisors, Tuning};
use crate::effects::{Effects, Part};
use crate::events::{Event, Insertion, PREFETCH, WarmStatus};
use crate::model::profile::{Profile, SharedStack};
use crate::os::cgroups::names_of_process;
use crate::probes::Order;

/// The first save comes after the first time, and later ones after the second.
const FIRST_SAVE: Duration = Duration::from_secs(60);
const SAVE_INTERVAL: Duration = Duration::from_secs(300);
/// So many runs in a row may end early, as in a crash loop, before their pages are all that is kept.
const MAX_SHORT_RUNS: u32 = 3;

#[derive(SmartDefault)]
pub struct Remembering {
    store: Store,
    /// What the file held.
    earlier: Knowledge,
    rules: Rules,
    names: Names,
    commands: Commands,
    working_set: WorkingSet,
    other_memory: u64,
    /// The latest start for which there were pages to fetch.
    start: Option<WarmStart>,
    reported: Option<WarmStatus>,
    has_started: bool,
    may_fetch: bool,
    is_switched_off: bool,
    is_resting: bool,
    #[default(Instant::now() + FIRST_SAVE)]
    next_save: Instant,
}

impl Remembering {
    pub fn new(Opened(store, earlier): Opened, rules: Rules, may_fetch: bool) -> Self {
        let (mut names, mut commands) = (Names::default(), Commands::default());
        names.recall(earlier.paths.clone());
        commands.remembered.clone_from(&earlier.commands);
        Self { store, earlier, rules, names, commands, may_fetch, ..Self::default() }
    }

    pub fn habits(&self) -> Vec<(ContextId, Habit)> {
        self.earlier.habits.clone()
    }

    pub fn is_fetching(&self) -> bool {
        self.start.as_ref().is_some_and(WarmStart::is_fetching)
    }

    pub fn is_save_due(&self) -> bool {
        Instant::now() >= self.next_save
    }

    pub fn save_soon(&mut self, advisors: &Advisors, tuning: Option<&Tuning>) {
        self.next_save = Instant::now() + SAVE_INTERVAL;
        self.store.save_soon(&self.knowledge(advisors, tuning));
    }

    /// Stops fetching, and saves.
    pub fn finish(&mut self, advisors: &Advisors, tuning: Option<&Tuning>) -> Result<()> {
        self.start.iter_mut().for_each(WarmStart::stop);
        self.store.save(&self.knowledge(advisors, tuning))
    }

    fn touch(&mut self, process: ProcessId, range: PageRange, touch: Touch) {
        let Some(keys) = self.names.keys(range.file) else { return };
        self.working_set.touch(PageRange { file: keys.present, ..range }, touch);
        let Some((start, file)) = self.start.as_mut().zip(keys.remembered) else { return };
        if touch == Touch::Mapped {
            for wanted in start.trust.wanted_in(PageRange { file, ..range }) {
                self.working_set.expect(&Wanted { file: keys.present, ..wanted });
            }
        }
        if start.trust.touch(PageRange { file, ..range }, touch) {
            start.owner = Some(process.0);
        }
    }

    fn arrive(&mut self, process: ProcessId, line: &[u8], command: &[u8]) {
        let is_start = self.commands.arrive(process, line);
        let was_useful = self.start.as_ref().is_some_and(|start| start.trust.used > 0);
        if is_start && self.commands.may_start_again(was_useful) {
            self.start_again(process, command);
        }
        if let Some(start) = self.start.as_mut().filter(|_| self.commands.is_remembered(process)) {
            start.trust.recognise();
            start.owner = Some(process.0);
        }
    }

    fn start_again(&mut self, process: ProcessId, command: &[u8]) {
        let is_restart = std::mem::replace(&mut self.has_started, true);
        let mut pages = if is_restart { self.pages() } else { self.earlier.clone() };
        if is_restart {
            self.names.recall(pages.paths.clone());
            self.commands.remembered.clone_from(&pages.commands);
            self.working_set.restart();
        }
        if self.may_fetch {
            let cgroup = (!self.rules.is_empty()).then(|| names_of_process(process.0)).flatten();
            let (cgroup, stack) = (cgroup.as_ref(), Some(&SharedStack::default()));
            pages.wanted.retain(|chunk| {
                let path = pages.paths.get(&chunk.file).map(|path| &**path);
                self.rules
                    .forbids_prefetch(Subject { pid: process.0, command, cgroup, path, stack })
                    .is_none()
            });
            let start = WarmStart::new(pages.wanted, pages.other_memory);
            self.start = Some(start).filter(|it| it.status().pages_remembered > 0);
        }
    }

    /// This run's pages, unless it has been too short to replace the earlier ones.
    fn pages(&self) -> Knowledge {
        let wanted = self.working_set.wanted();
        let [ours, theirs] =
            [&wanted, &self.earlier.wanted].map(|it| it.iter().map(Wanted::count).sum::<u64>());
        let is_familiar = |chunk: &&Wanted| self.earlier.paths.contains_key(&chunk.file);
        let familiar: u64 = wanted.iter().filter(is_familiar).map(Wanted::count).sum();
        let is_refuted = self.start.as_ref().is_some_and(|start| start.trust.is_refuted());
        let is_short = ours < theirs / 2 && familiar >= ours / 2 && !is_refuted;
        if is_short && self.earlier.short_runs < MAX_SHORT_RUNS {
            return Knowledge { short_runs: self.earlier.short_runs + 1, ..self.earlier.clone() };
        }
        let path = |chunk: &Wanted| Some((chunk.file, self.names.paths.get(&chunk.file)?.clone()));
        Knowledge {
            commands: self.commands.busiest(),
            paths: wanted.iter().filter_map(path).collect(),
            wanted,
            other_memory: self.other_memory,
            ..Knowledge::default()
        }
    }

    fn knowledge(&self, advisors: &Advisors, tuning: Option<&Tuning>) -> Knowledge {
        let mut knowledge = self.pages();
        // This run's come first, and so are the ones that stay.
        let learnt = advisors.habits().sorted_by_key(|(_, habit)| Reverse(habit.footprint));
        let habits = learnt.chain(self.habits()).unique_by(|&(context, _)| context);
        knowledge.habits = habits.take(MAX_HABITS).collect();

        // A run that does not tune, or does not use a file, has learnt nothing against a decision.
        let is_unjudged = |key: &FileId| tuning.is_none() || !self.names.paths.contains_key(key);
        let earlier = self.earlier.waste.iter().filter(|(key, _)| is_unjudged(key));
        let fresh = tuning.into_iter().flat_map(Tuning::decisions);
        let fresh = fresh.filter_map(|(file, waste)| Some((self.names.keys(file)?.present, waste)));
        knowledge.waste = earlier.map(|(&key, &waste)| (key, waste)).chain(fresh).collect();
        for &key in knowledge.waste.keys() {
            let path = self.names.paths.get(&key).or(self.earlier.paths.get(&key));
            knowledge.paths.extend(path.map(|path| (key, path.clone())));
        }
        knowledge
    }
}

impl Part for Remembering {
    fn observe(&mut self, event: &Event, profile: &Profile, effects: &mut Effects) {
        match *event {
            Event::CommandLine(id, ref line) => {
                self.arrive(id, line, profile.command(id).map_or(&[], |it| it))
            }
            Event::Exit(process) => self.commands.leave(process),
            Event::AdviceSwitched(on) => self.is_switched_off = !on,
            Event::Resting(is_resting) => self.is_resting = is_resting,
            Event::Memory(memory) => self.other_memory = self.other_memory.max(memory.non_cache()),
            Event::File { id, ref path, .. } if path.starts_with(b"/") => {
                let waste =
                    self.names.meet(id, path).remembered.and_then(|it| self.earlier.waste.get(&it));
                effects.events.extend(waste.map(|&waste| Event::WasteRecalled(id, waste)));
            }
            Event::Reference(it)
            | Event::CountedReference(it)
            | Event::Progress(it)
            | Event::Begun(it)
                if it.access != Access::Write =>
            {
                // A long read's progress repeats the weight that its start had.
                let weight = if let Event::Progress(_) = event { 0 } else { it.weight };
                self.commands.count(it.process, weight);
                self.touch(it.process, it.range, Touch::Used(weight));
            }
            Event::FaultAround(process, range) => self.touch(process, range, Touch::Mapped),
            Event::Inserted(Insertion { process, context, range, .. })
                if context != PREFETCH && profile.can_be_advised(range.file) =>
            {
                self.touch(process, range, Touch::ReadIn);
            }
            Event::Counted { file, tally, .. } if tally.pages_read > 0 => {
                let is_stray = self.names.keys(file).is_some_and(|it| it.remembered.is_none());
                self.start.iter_mut().filter(|_| is_stray).for_each(|start| start.trust.stray());
            }
            _ => {}
        }
    }

    /// Keeps the warm start going.
    fn act(&mut self, profile: &Profile, effects: &mut Effects) {
        self.working_set.set_time(profile.elapsed().as_secs() as u32);
        let is_learning = self.working_set.needs_every_reference() || self.is_fetching();
        effects.orders.push(Order::ReportEveryUse(is_learning && !self.is_resting));
        if self.names.is_full() {
            let forgotten = self.names.keep(&self.working_set.files().collect());
            effects.orders.extend(forgotten.map(Order::Unwatch));
        }
        if let Some(start) = &mut self.start
            && let Err(error) =
                start.advance(!self.is_switched_off && !self.is_resting, &self.names)
        {
            let note = format!("Remembered pages cannot be fetched: {error:#}.");
            effects.events.push(Event::Note(note.into()));
        }
    }

    fn tick(&mut self, profile: &Profile, effects: &mut Effects) {
        self.act(profile, effects);
    }

    fn report(&mut self, _: &Profile, effects: &mut Effects) {
        let status = self.start.as_ref().map(WarmStart::status);
        let news = status.filter(|&it| self.reported.replace(it) != Some(it));
        effects.events.extend(news.map(Event::WarmStart));
    }
}
