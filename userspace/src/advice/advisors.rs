//! Sending each event to the advisor of the cache that it concerns.

use std::time::{Instant, SystemTime};

use ampd_policies::advisor::{Advisor, Habit, Input, Policy, User};
use ampd_policies::{ContextId, FileId, Reference};
use foldhash::HashSet;

use super::cache::Cache;
use super::caches::Caches;
use super::journal::AdvisorSetup;
use super::pins::Pins;
use super::rationing::{MemoryUse, over_the_bound};
use super::rules::Rules;
use super::statuses::{Veto, entries};
use crate::effects::executor::Executor;
use crate::effects::{Effects, Part};
use crate::events::{
    CACHED_CODE, Cause, CgroupEvent, CgroupId, Event, Insertion, Memory, PREFETCH,
};
use crate::model::profile::Profile;
use crate::probes::Order;

const MAX_SYNCING: usize = 1024;

pub struct Advisors {
    /// None with `--observe`: memory is still watched, but no page is tracked except to learn.
    advising_since: Option<SystemTime>,
    is_switched_on: bool,
    /// Whether advice goes on where it saves reads but no time.
    pub saves_reads: bool,
    is_resting: bool,
    /// Whether statuses may have changed, and whether the probes have been told to follow readers.
    has_news: bool,
    is_following: bool,
    caches: Caches,
    now: Instant,
    pins: Pins<Policy>,
    /// The files that the target has waited to sync. Their pages may go once it next needs room,
    /// and no sooner, since it may be about to read them.
    syncing: HashSet<FileId>,
}

impl Advisors {
    /// With `habits` to start from, the advisors learn even if they may not advise.
    pub fn new(
        may_advise: bool,
        is_recorded: bool,
        habits: Option<Vec<(ContextId, Habit)>>,
        rules: Rules,
    ) -> Self {
        Self {
            advising_since: may_advise.then(SystemTime::now),
            is_switched_on: true,
            saves_reads: false,
            is_resting: false,
            has_news: true,
            is_following: false,
            caches: Caches::new(AdvisorSetup { is_recorded: may_advise && is_recorded, habits }),
            now: Instant::now(),
            pins: Pins::new(rules, Rules::pin),
            syncing: HashSet::default(),
        }
    }

    pub fn habits(&self) -> impl Iterator<Item = (ContextId, Habit)> {
        self.advisors().flat_map(Advisor::habits)
    }

    pub fn is_advising(&self) -> bool {
        self.advising_since.is_some() && self.is_switched_on
    }

    /// The number of a cgroup's cache, and its memory.
    pub fn cache_of(&self, cgroup: CgroupId) -> Option<(u64, Memory)> {
        let cache = &self.caches.all[self.caches.of_cgroup(cgroup)?];
        Some((cache.memory.domain.key().number(), cache.memory.latest))
    }

    pub fn finish(&mut self) {
        self.caches.all.iter_mut().for_each(|it| it.executor = None);
        // The kernel's count of re-reads may be two seconds old.
        let counting = self.caches.all.iter_mut().filter(|it| it.memory.counts_refaults());
        counting.filter(|it| !it.is_idle).for_each(|it| _ = it.read_memory(true));
    }

    fn tracks_pages(&self) -> bool {
        (self.advising_since.is_some() || self.caches.setup.habits.is_some()) && !self.is_resting
    }

    /// None unless readers are to be followed.
    fn pages_to_wake(&self) -> Option<u64> {
        self.caches.all.iter().filter_map(Cache::pages_to_wake).min().filter(|_| self.is_advising())
    }

    fn order_following(&mut self, effects: &mut Effects) {
        let pages = self.pages_to_wake();
        self.is_following = pages.is_some();
        effects.orders.push(Order::FollowReaders(pages));
    }

    /// The memory in which the target last missed, or on a whole host, the host's.
    fn memory(&self) -> Option<Memory> {
        self.caches.all.get(self.caches.foremost).map(|cache| cache.memory.latest)
    }

    /// An event for each context whose advice has changed since the last call: in all, and with
    /// `by_cache` also in each cache.
    fn report_statuses(&mut self, by_cache: bool, events: &mut Vec<Event>) {
        let off = (!self.is_switched_on)
            .then_some(Veto::Off)
            .or(self.is_resting.then_some(Veto::Resting));
        let current = self.caches.all.iter().flat_map(|it| entries(&it.advisor, off.or(it.veto())));
        events.extend(self.caches.statuses.changes(current, off).into_iter().map(Event::Advice));
        for it in self.caches.all.iter_mut().filter(|it| by_cache && !it.is_idle) {
            let cache = it.memory.domain.key().number();
            for status in it.statuses.changes(entries(&it.advisor, off.or(it.veto())), off) {
                events.push(Event::Cgroup(CgroupEvent::Advice { cache, status }));
            }
        }
    }

    /// What each advisor has been told and has decided since the last call.
    fn report_journal(&mut self, events: &mut Vec<Event>) {
        for (cache, Cache { advisor, .. }) in (0..).zip(&mut self.caches.all) {
            events.extend(advisor.drain().map(|entry| Event::Journal { cache, entry }));
        }
    }

    fn advisors(&self) -> impl Iterator<Item = &Advisor> {
        self.caches.all.iter().map(|cache| &*cache.advisor)
    }

    fn insert(&mut self, insertion: Insertion, profile: &Profile) {
        let Insertion { process, context, range, order, .. } = insertion;
        let Some(index) = self.caches.look_up(process, profile, self.now) else { return };
        self.caches.all[index].note_insertion(range.pages);
        if self.tracks_pages() && profile.can_be_advised(range.file) {
            for file in std::mem::take(&mut self.syncing) {
                self.tell_users(file, None, Input::Synced(file));
            }
            let rule = self.pins.get(profile, (process, context, range.file));
            let by = Some(User { context, rule });
            self.caches.users.add(range.file, index);
            let cache = &mut self.caches.all[index];
            cache.payoff.note_rule(rule);
            cache.advisor.take(Input::Inserted { range, order, by });
            cache.has_changed = true;
        }
    }

    fn reference(&mut self, reference: &Reference, profile: &Profile) {
        let Reference { process, context, range, .. } = *reference;
        let own = self.caches.of(process, profile);
        if let Some(index) = own {
            let rule = self.pins.get(profile, (process, context, range.file));
            self.caches.users.add(range.file, index);
            let cache = &mut self.caches.all[index];
            cache.note_use(self.now);
            cache.payoff.note_rule(rule);
            cache.advisor.take(match context {
                // Its pages stay mapped, so it would pass for one scan that never comes back.
                CACHED_CODE => Input::Referenced { reference: *reference, rule, verdict: None },
                _ => Input::of_reference(*reference, rule, profile.classifier_for(process)),
            });
        }
        self.tell_users(range.file, own, Input::ReferencedByOther(range));
    }

    fn tell_users(&mut self, file: FileId, but: Option<usize>, input: Input) {
        for index in self.caches.users.of(file).filter(|&index| Some(index) != but) {
            let cache = &mut self.caches.all[index];
            cache.advisor.take(input);
            cache.has_changed |= matches!(input, Input::Evicted(_));
        }
    }

    fn keep_within_memory(&mut self) {
        let use_of = |it: &Cache| MemoryUse {
            bytes: it.advisor.heap_bytes(),
            is_under_pressure: it.advisor.is_under_pressure() && !it.is_gone,
            last_miss: it.last_miss.1,
        };
        for index in over_the_bound(&Vec::from_iter(self.caches.all.iter().map(use_of))) {
            self.caches.start_afresh(index);
        }
    }
}

impl Part for Advisors {
    fn observe(&mut self, event: &Event, profile: &Profile, effects: &mut Effects) {
        match *event {
            Event::Start(_) if self.tracks_pages() => effects.orders.push(Order::ReportEvictions),
            Event::Process { id, .. } => {
                self.pins.refresh();
                if self.caches.all.is_empty() {
                    self.caches.look_up(id, profile, self.now);
                }
            }
            Event::Exit(process) => self.caches.forget_process(process),
            Event::Cgroup(CgroupEvent::WholeHost) => self.caches.cover_host(),
            Event::Cgroup(CgroupEvent::Traced(_)) => self.caches.sees_moves = true,
            Event::Cgroup(CgroupEvent::Named(..)) => self.pins.refresh(),
            Event::Cgroup(CgroupEvent::Placed(process, _)) => {
                self.pins.refresh();
                // Threads in different cgroups take turns too fast for a look at each.
                if !profile.cgroups().has_returned(process) {
                    self.caches.forget_process(process);
                }
            }
            Event::Cgroup(CgroupEvent::Removed(id)) => self.caches.forget_cgroup(id),
            Event::CgroupFound(id, process, ref directory) => {
                self.caches.add_cgroup(id, process, directory.clone())
            }
            Event::Named(context) => self.pins.note_named(context),
            Event::AdviceSwitched(on) => (self.is_switched_on, self.has_news) = (on, true),
            Event::Resting(is_resting) => {
                self.is_resting = is_resting;
                // During a rest, pages come and go unseen.
                if is_resting {
                    (0..self.caches.all.len()).for_each(|it| self.caches.start_afresh(it));
                }
            }
            Event::Lost(_) => {
                self.caches.all.iter_mut().for_each(|it| drop(it.advisor.take(Input::EventsLost)));
            }
            Event::Inserted(insertion) => self.insert(insertion, profile),
            Event::Outsider { process, cgroup, ref command, pages } => {
                let Some(cache) = self.caches.shared_with(process, cgroup) else { return };
                if cache.read_memory(false) && cache.memory.latest.is_full() {
                    let (cache, by) = (cache.memory.domain.key().number(), command.clone());
                    effects.events.push(Event::Crowded { cache, by, pages });
                }
            }
            _ if !self.tracks_pages() => {}
            Event::Reference(ref reference) | Event::Progress(ref reference) => {
                self.reference(reference, profile)
            }
            Event::UsedByOther(range) => {
                self.tell_users(range.file, None, Input::ReferencedByOther(range))
            }
            Event::Evicted(range) | Event::Discarded(_, range) => {
                self.tell_users(range.file, None, Input::Evicted(range))
            }
            Event::Counted { file, cause: Cause::Sync, .. } => drop(self.syncing.insert(file)),
            Event::Counted { process, context, file, tally, cause } => {
                let Some(index) = self.caches.of(process, profile) else { return };
                if cause == Cause::Read && context != PREFETCH {
                    self.caches.all[index]
                        .payoff
                        .note_reads(tally.pages_read, tally.seconds_stalled());
                }
                if let pages @ 1.. = tally.pages_read as u32 {
                    let by =
                        User { context, rule: self.pins.get(profile, (process, context, file)) };
                    self.caches.all[index].advisor.take(Input::ReadFromDisk { pages, by });
                }
            }
            _ => {}
        }
    }

    /// Advises every cache that has changed.
    fn act(&mut self, profile: &Profile, effects: &mut Effects) {
        (self.now, self.has_news) = (Instant::now(), true);
        if self.tracks_pages() && self.is_switched_on {
            for cache in &mut self.caches.all {
                if cache.has_changed || cache.advisor.needs_every_reference() {
                    cache.advise(profile, self.advising_since);
                }
            }
            if self.pages_to_wake().is_some() != self.is_following {
                self.order_following(effects);
            }
        }
        self.report_journal(&mut effects.events);
        let changed = self.memory().filter(|&it| Some(it) != profile.memory());
        effects.events.extend(changed.map(Event::Memory));
    }

    fn tick(&mut self, profile: &Profile, effects: &mut Effects) {
        self.now = Instant::now();
        let is_advising = self.is_advising();
        for (index, cache) in self.caches.all.iter_mut().enumerate() {
            // It may have been renamed, and its next use will tell.
            let missing = cache.executor.iter().flat_map(Executor::missing);
            effects.orders.extend(missing.map(Order::Unwatch));
            if !self.saves_reads {
                cache.payoff.settle(profile.elapsed(), cache.advisor.most_saved());
            }
            cache.tick(is_advising, index == self.caches.foremost);
        }
        if self.syncing.len() > MAX_SYNCING {
            self.syncing.clear();
        }
        self.keep_within_memory();
        self.pins.refresh();
        self.order_following(effects);
    }

    fn report(&mut self, profile: &Profile, effects: &mut Effects) {
        effects.events.extend(self.memory().map(Event::Memory));
        if std::mem::take(&mut self.has_news) && self.advising_since.is_some() {
            self.report_statuses(profile.cgroups().are_several(), &mut effects.events);
        }
        self.report_journal(&mut effects.events);
    }
}

#[cfg(test)]
mod tests {
    use ampd_policies::{PageRange, ProcessId};

    use super::*;
    use crate::events::JournalEntry;
    use crate::model::profile::fixtures::{SCAN, advisable_file, file};

    #[test]
    fn an_advisor_hears_of_misses_only_in_files_that_can_be_advised() {
        let process = ProcessId(std::process::id());
        let misses = [1, 2].map(|file| {
            let range = PageRange { file: FileId(file << 32), first: 0, pages: 8 };
            Event::Inserted(Insertion { process, context: SCAN, range, ..Insertion::default() })
        });
        let events = [advisable_file(1), file(2, b"/fuse/data")].into_iter().chain(misses);
        let effects = Effects::of(&mut Advisors::new(true, true, None, Rules::default()), events);
        let inserted = effects.events.iter().filter_map(|event| match event {
            Event::Journal {
                entry: JournalEntry::Input(Input::Inserted { range, .. }), ..
            } => Some(range.file),
            _ => None,
        });
        assert_eq!(Vec::from_iter(inserted), [FileId(1 << 32)]);
        assert!(effects.events.iter().any(|it| matches!(it, Event::Memory(_))));
    }
}
