//! Sending each observation to the advisor of the cache that it concerns.

use std::time::{Duration, Instant};

use ampd_policies::advisor::{Advisor, Habit, Input, Policy, Status, User};
use ampd_policies::{ContextId, FileId, Reference};

use super::cache::Cache;
use super::caches::Caches;
use super::journal::AdvisorSetup;
use super::pins::Pins;
use super::rationing::{MemoryUse, over_the_bound};
use super::statuses::{Statuses, Veto};
use super::tracer::Tracer;
use crate::advice::rules::Rules;
use crate::capture::Observation;
use crate::effects::executor::Executor;
use crate::events::{CgroupEvent, CgroupId, Event, Insertion, Memory};
use crate::model::profile::Profile;
use crate::support::units::PAGE_SIZE;

pub struct Advisors {
    /// False with `--observe`: memory is still watched, but no page is tracked except to learn.
    may_advise: bool,
    is_switched_on: bool,
    is_resting: bool,
    homes: Caches,
    now: Instant,
    pins: Pins<Policy>,
    statuses: Statuses,
    executor: Executor,
}

impl Advisors {
    pub fn new(may_advise: bool, is_recorded: bool, rules: Rules) -> std::io::Result<Self> {
        Ok(Self {
            may_advise,
            is_switched_on: true,
            is_resting: false,
            homes: Caches::new(AdvisorSetup { is_recorded, habits: None }),
            now: Instant::now(),
            pins: Pins::new(rules, Rules::pin),
            statuses: Statuses::default(),
            executor: Executor::start()?,
        })
    }

    /// Makes the advisors start from these habits, and learn even if they may not advise.
    pub fn recall(&mut self, habits: Vec<(ContextId, Habit)>) {
        self.homes.setup.habits = Some(habits);
    }

    pub fn habits(&self) -> impl Iterator<Item = (ContextId, Habit)> {
        self.advisors().flat_map(Advisor::habits)
    }

    pub fn tracks_pages(&self) -> bool {
        (self.may_advise || self.homes.setup.habits.is_some()) && !self.is_resting
    }

    pub fn is_advising(&self) -> bool {
        self.may_advise && self.is_switched_on
    }

    pub fn is_resting(&self) -> bool {
        self.is_resting
    }

    /// During a rest, pages come and go unseen, so the advisors start afresh.
    pub fn rest(&mut self, is_resting: bool) {
        self.is_resting = is_resting;
        if is_resting {
            (0..self.homes.caches.len()).for_each(|index| self.start_afresh(index));
        }
    }

    pub fn switch(&mut self, on: bool) {
        self.is_switched_on = on;
    }

    pub fn needs_every_reference(&self) -> bool {
        self.is_advising() && self.advisors().any(Advisor::needs_every_reference)
    }

    /// The memory in which the target last missed, or on a whole host, the host's.
    pub fn memory(&self) -> Option<Memory> {
        self.homes.caches.get(self.homes.foremost).map(|cache| cache.memory)
    }

    /// The limits of all the caches together, in pages, once one is known.
    pub fn pages_of_memory(&self) -> Option<u64> {
        self.homes.caches.iter().map(|it| it.memory.limit / PAGE_SIZE).reduce(u64::saturating_add)
    }

    /// The number of a cgroup's cache, and its memory.
    pub fn cache_of(&self, cgroup: CgroupId) -> Option<(u64, Memory)> {
        let cache = &self.homes.caches[self.homes.of_cgroup(cgroup)?];
        Some((cache.domain.key().number(), cache.memory))
    }

    /// Takes in an observation that the profile has already seen.
    pub fn observe(&mut self, observation: &Observation, profile: &Profile) {
        match *observation {
            Observation::Event(Event::Process { id, .. }) => {
                self.pins.refresh();
                if self.homes.caches.is_empty() {
                    self.homes.look_up(id, profile, self.now);
                }
            }
            Observation::Event(Event::Exit(process)) => self.homes.forget_process(process),
            Observation::Event(Event::Cgroup(ref event)) => self.follow_cgroups(event),
            Observation::NewCgroup(id, process, ref directory) => {
                self.homes.add_cgroup(id, process, directory.clone())
            }
            Observation::Event(Event::Inserted(insertion)) => self.insert(insertion, profile),
            _ if !self.tracks_pages() => {}
            Observation::Event(Event::Reference(reference)) | Observation::Progress(reference) => {
                self.reference(&reference, profile);
            }
            Observation::ForeignInsertion(range, order) => {
                self.tell_users(range.file, None, Input::Inserted { range, order, by: None });
            }
            Observation::Foreign(range) => {
                self.tell_users(range.file, None, Input::ReferencedByOther(range))
            }
            Observation::Event(Event::Evicted(range)) => {
                self.tell_users(range.file, None, Input::Evicted(range))
            }
            Observation::Event(Event::Counted { process, context, file, tally })
                if tally.pages_read > 0 =>
            {
                let pages = tally.pages_read as u32;
                let by = User { context, rule: self.pins.get(profile, (process, context, file)) };
                if let Some(home) = self.homes.of(process, profile) {
                    self.homes.caches[home].advisor.take(Input::ReadFromDisk { pages, by });
                }
            }
            _ => {}
        }
    }

    pub fn note_named(&mut self, context: ContextId) {
        self.pins.note_named(context);
    }

    pub fn note_lost_events(&mut self) {
        self.homes.caches.iter_mut().for_each(|cache| drop(cache.advisor.take(Input::EventsLost)));
    }

    /// Advises every cache that has changed.
    pub fn advise(&mut self, elapsed: Duration, tracer: &mut dyn Tracer) {
        self.now = Instant::now();
        if !self.tracks_pages() || !self.is_switched_on {
            return;
        }
        let executor = self.may_advise.then_some(&self.executor);
        let was_following = self.needs_every_reference();
        let is_due =
            |cache: &&mut Cache| cache.has_changed || cache.advisor.needs_every_reference();
        for cache in self.homes.caches.iter_mut().filter(is_due) {
            cache.advise(elapsed.as_secs() as u32, tracer, executor);
        }
        if self.needs_every_reference() != was_following {
            tracer.follow_readers(!was_following);
        }
        tracer.set_prefetching(self.may_advise && self.advisors().any(Advisor::is_prefetching));
    }

    pub fn tick(&mut self, tracer: &mut dyn Tracer) {
        self.now = Instant::now();
        let is_advising = self.is_advising();
        for (index, cache) in self.homes.caches.iter_mut().enumerate() {
            cache.tick(is_advising, index == self.homes.foremost);
        }
        self.take_over_counts();
        self.keep_within_memory();
        self.pins.refresh();
        tracer.follow_readers(self.needs_every_reference());
        // It may have been renamed, and its next use will tell.
        self.executor.missing().for_each(|file| tracer.unwatch(file));
    }

    /// An event for each context whose advice has changed since the last call: in all, and with
    /// `by_cache` also in each cache.
    pub fn changed_statuses(&mut self, by_cache: bool) -> Vec<Event> {
        self.take_over_counts();
        if !self.may_advise {
            return Vec::new();
        }
        let off = (!self.is_switched_on)
            .then_some(Veto::Off)
            .or(self.is_resting.then_some(Veto::Resting));
        let current =
            self.homes.caches.iter().flat_map(|it| entries(&it.advisor, off.or(it.veto())));
        let mut events =
            Vec::from_iter(self.statuses.changes(current, off).into_iter().map(Event::Advice));
        for it in self.homes.caches.iter_mut().filter(|it| by_cache && !it.is_idle) {
            let (cache, current) =
                (it.domain.key().number(), entries(&it.advisor, off.or(it.veto())));
            let changes = it.statuses.changes(current, off).into_iter();
            events
                .extend(changes.map(|status| Event::Cgroup(CgroupEvent::Advice { cache, status })));
        }
        events
    }

    /// What each advisor has been told and has decided since the last call.
    pub fn journal(&mut self) -> impl Iterator<Item = Event> {
        (0..).zip(&mut self.homes.caches).flat_map(|(cache, Cache { advisor, .. })| {
            advisor.drain().map(move |entry| Event::Journal { cache, entry })
        })
    }

    fn advisors(&self) -> impl Iterator<Item = &Advisor> {
        self.homes.caches.iter().map(|cache| &*cache.advisor)
    }

    fn follow_cgroups(&mut self, event: &CgroupEvent) {
        self.pins.refresh();
        match *event {
            CgroupEvent::WholeHost => self.homes.cover_host(),
            CgroupEvent::Traced(_) => self.homes.sees_moves = true,
            CgroupEvent::Placed(process, _) => self.homes.forget_process(process),
            CgroupEvent::Removed(id) => self.homes.forget_cgroup(id),
            _ => {}
        }
    }

    fn insert(
        &mut self,
        Insertion { process, context, range, order, .. }: Insertion,
        profile: &Profile,
    ) {
        let Some(home) = self.homes.look_up(process, profile, self.now) else { return };
        self.homes.caches[home].note_insertion(range.pages);
        if self.tracks_pages() {
            let by = Some(User {
                context,
                rule: self.pins.get(profile, (process, context, range.file)),
            });
            self.homes.users.add(range.file, home);
            self.homes.caches[home].advisor.take(Input::Inserted { range, order, by });
            self.homes.caches[home].has_changed = true;
        }
    }

    fn reference(&mut self, reference: &Reference, profile: &Profile) {
        let Reference { process, context, range, .. } = *reference;
        let home = self.homes.of(process, profile);
        if let Some(home) = home {
            let rule = self.pins.get(profile, (process, context, range.file));
            self.homes.users.add(range.file, home);
            let cache = &mut self.homes.caches[home];
            cache.note_use(self.now);
            cache.advisor.take(Input::of_reference(
                *reference,
                rule,
                profile.classifier_for(process),
            ));
        }
        self.tell_users(range.file, home, Input::ReferencedByOther(range));
    }

    fn tell_users(&mut self, file: FileId, but: Option<usize>, input: Input) {
        for index in self.homes.users.of(file).filter(|&index| Some(index) != but) {
            let cache = &mut self.homes.caches[index];
            cache.advisor.take(input);
            cache.has_changed |= matches!(input, Input::Evicted(_));
        }
    }

    fn take_over_counts(&mut self) {
        for cache in self.homes.replaced.drain(..) {
            self.statuses.retire(cache.advisor.statuses());
        }
    }

    fn keep_within_memory(&mut self) {
        let use_of = |it: &Cache| MemoryUse {
            bytes: it.advisor.heap_bytes(),
            is_under_pressure: it.advisor.is_under_pressure() && !it.is_gone,
            last_miss: it.last_miss.1,
        };
        for index in over_the_bound(&Vec::from_iter(self.homes.caches.iter().map(use_of))) {
            self.start_afresh(index);
        }
    }

    fn start_afresh(&mut self, index: usize) {
        let cache = &mut self.homes.caches[index];
        self.statuses.retire(cache.advisor.statuses());
        cache.statuses.retire(cache.advisor.statuses());
        cache.advisor.start_afresh(&self.homes.setup);
        self.homes.users.forget(index);
    }
}

fn entries(
    advisor: &Advisor,
    veto: Option<Veto>,
) -> impl Iterator<Item = (ContextId, (Status, Option<Veto>))> {
    advisor.statuses().map(move |(context, status)| (context, (status, veto)))
}
