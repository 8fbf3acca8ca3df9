//! Sending each observation to the advisor of the cache that it concerns.

use std::time::{Duration, Instant};

use ampd_policies::advisor::{Habit, Input, Policy, User};
use ampd_policies::{ContextId, Map, ProcessId, Reference};

use super::cache::Cache;
use super::executor::Executor;
use super::pins::Pins;
use super::statuses::{Statuses, Veto};
use super::tracer::Tracer;
use crate::advice::rules::Rules;
use crate::capture::Observation;
use crate::capture::memory::Domain;
use crate::events::{Event, Insertion, Memory};
use crate::model::profile::Profile;

/// With this many caches, a new one replaces the one that has gone longest without a miss.
const MAX_CACHES: usize = 16;
/// A process that misses has its cgroup looked up again after this long.
const RECHECK: Duration = Duration::from_millis(500);

pub struct Advisors {
    /// False with `--observe`: memory is still watched, but no page is tracked except to learn.
    may_advise: bool,
    /// With `--remember`, what each new advisor starts from.
    habits: Option<Vec<(ContextId, Habit)>>,
    is_switched_on: bool,
    is_resting: bool,
    is_recorded: bool,
    caches: Vec<Cache>,
    /// The cache of the latest miss. A process that has not missed is taken to share it.
    latest: usize,
    /// Each live process that has missed, with its cache and when that was looked up.
    homes: Map<ProcessId, (usize, Instant)>,
    now: Instant,
    pins: Pins<Policy>,
    statuses: Statuses,
    executor: Executor,
}

impl Advisors {
    pub fn new(may_advise: bool, is_recorded: bool, rules: Rules) -> std::io::Result<Self> {
        Ok(Self {
            may_advise,
            habits: None,
            is_switched_on: true,
            is_resting: false,
            is_recorded,
            caches: Vec::new(),
            latest: 0,
            homes: Map::default(),
            now: Instant::now(),
            pins: Pins::new(rules, Rules::pin),
            statuses: Statuses::default(),
            executor: Executor::start()?,
        })
    }

    /// Makes the advisors start from these habits, and learn even if they may not advise.
    pub fn recall(&mut self, habits: Vec<(ContextId, Habit)>) {
        self.habits = Some(habits);
    }

    pub fn habits(&self) -> impl Iterator<Item = (ContextId, Habit)> {
        self.caches.iter().flat_map(|cache| cache.advisor.habits())
    }

    pub fn tracks_pages(&self) -> bool {
        (self.may_advise || self.habits.is_some()) && !self.is_resting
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
        for cache in self.caches.iter_mut().filter(|_| is_resting) {
            self.statuses.retire(cache.advisor.statuses());
            let habits =
                Vec::from_iter(cache.advisor.habits().chain(self.habits.iter().flatten().copied()));
            cache.advisor.start_afresh();
            for (context, habit) in habits.into_iter().rev() {
                cache.advisor.take(Input::Recalled(context, habit));
            }
        }
    }

    pub fn switch(&mut self, on: bool) {
        self.is_switched_on = on;
    }

    pub fn needs_every_reference(&self) -> bool {
        self.is_advising() && self.caches.iter().any(|cache| cache.advisor.needs_every_reference())
    }

    /// The memory in which the target last missed.
    pub fn memory(&self) -> Option<Memory> {
        self.caches.get(self.latest).map(|cache| cache.memory)
    }

    /// Takes in an observation that the profile has already seen.
    pub fn observe(&mut self, observation: &Observation, profile: &Profile) {
        let tracks_pages = self.tracks_pages();
        match *observation {
            Observation::Event(Event::Process { id, .. }) => {
                self.pins.refresh();
                if self.caches.is_empty() {
                    self.find_home(id);
                }
            }
            Observation::Event(Event::Exit(process)) => drop(self.homes.remove(&process)),
            Observation::Event(Event::Inserted(Insertion {
                process,
                context,
                range,
                order,
                ..
            })) => {
                let home = self.find_home(process);
                let Some(cache) = self.caches.get_mut(home) else { return };
                cache.note_insertion(range.pages);
                if tracks_pages {
                    let rule = self.pins.get(profile, (process, context, range.file));
                    let by = Some(User { context, rule });
                    cache.advisor.take(Input::Inserted { range, order, by });
                    cache.has_changed = true;
                }
            }
            _ if !tracks_pages => {}
            Observation::Event(Event::Reference(reference)) | Observation::Progress(reference) => {
                self.reference(&reference, profile);
            }
            Observation::ForeignInsertion(range, order) => {
                self.tell_all(Input::Inserted { range, order, by: None });
            }
            Observation::Foreign(range) => self.tell_all(Input::ReferencedByOther(range)),
            Observation::Evicted(range) => {
                self.tell_all(Input::Evicted(range));
                self.caches.iter_mut().for_each(|cache| cache.has_changed = true);
            }
            Observation::Event(Event::DiskRead {
                process,
                context,
                file,
                pages: pages @ 1..,
                ..
            }) => {
                let by = User { context, rule: self.pins.get(profile, (process, context, file)) };
                if let Some(cache) = self.caches.get_mut(self.latest) {
                    cache.advisor.take(Input::ReadFromDisk { pages, by });
                }
            }
            _ => {}
        }
    }

    pub fn note_named(&mut self, context: ContextId) {
        self.pins.note_named(context);
    }

    pub fn note_lost_events(&mut self) {
        self.tell_all(Input::EventsLost);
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
        for cache in self.caches.iter_mut().filter(is_due) {
            cache.advise(elapsed.as_secs() as u32, tracer, executor);
        }
        if self.needs_every_reference() != was_following {
            tracer.follow_readers(!was_following);
        }
        let is_prefetching = self.caches.iter().any(|cache| cache.advisor.is_prefetching());
        tracer.set_prefetching(self.may_advise && is_prefetching);
    }

    pub fn tick(&mut self, tracer: &mut dyn Tracer) {
        self.now = Instant::now();
        let is_advising = self.is_advising();
        self.caches.iter_mut().for_each(|cache| cache.tick(is_advising));
        self.pins.refresh();
        tracer.follow_readers(self.needs_every_reference());
        // It may have been renamed, and its next use will tell.
        self.executor.missing().for_each(|file| tracer.unwatch(file));
    }

    /// An event for each context whose advice has changed since the last call.
    pub fn changed_statuses(&mut self) -> Vec<Event> {
        let off = (!self.is_switched_on)
            .then_some(Veto::Off)
            .or(self.is_resting.then_some(Veto::Resting));
        let current = self.caches.iter().filter(|_| self.may_advise).flat_map(|cache| {
            let veto = off.or(cache.veto());
            cache.advisor.statuses().map(move |(context, status)| (context, (status, veto)))
        });
        self.statuses.changes(current, off)
    }

    /// What each advisor has been told and has decided since the last call.
    pub fn journal(&mut self) -> impl Iterator<Item = Event> {
        (0..).zip(&mut self.caches).flat_map(|(cache, Cache { advisor, .. })| {
            advisor.drain().map(move |entry| Event::Journal { cache, entry })
        })
    }

    fn tell_all(&mut self, input: Input) {
        for cache in &mut self.caches {
            cache.advisor.take(input);
        }
    }

    fn reference(&mut self, reference: &Reference, profile: &Profile) {
        let Reference { process, context, range, .. } = *reference;
        let rule = self.pins.get(profile, (process, context, range.file));
        let home = self.homes.get(&process).map_or(self.latest, |&(home, _)| home);
        for (index, cache) in self.caches.iter_mut().enumerate() {
            if index == home {
                cache.note_use(self.now);
                cache.advisor.take(Input::of_reference(*reference, rule, profile.classifier()));
            } else {
                cache.advisor.take(Input::ReferencedByOther(range));
            }
        }
    }

    /// The cache that a process misses in. One that has already ended keeps the likeliest.
    fn find_home(&mut self, process: ProcessId) -> usize {
        let known = self.homes.get(&process).copied();
        self.latest = known.map_or(self.latest, |(home, _)| home);
        if known.is_none_or(|(_, at)| self.now.duration_since(at) > RECHECK) {
            if let Ok(domain) = Domain::of(process.0) {
                self.latest = self.cache_for(domain, process);
            }
            self.homes.insert(process, (self.latest, self.now));
        }
        if let Some(cache) = self.caches.get_mut(self.latest) {
            cache.last_miss = (process.0, self.now);
            cache.note_use(self.now);
        }
        self.latest
    }

    fn cache_for(&mut self, domain: Domain, process: ProcessId) -> usize {
        if let Some(index) = self.caches.iter().position(|cache| cache.domain.key() == domain.key())
        {
            return index;
        }
        let mut cache = Cache::new(domain, process.0, self.is_recorded);
        for &(context, habit) in self.habits.iter().flatten() {
            cache.advisor.take(Input::Recalled(context, habit));
        }
        let idlest = (0..self.caches.len()).min_by_key(|&index| self.caches[index].last_miss.1);
        match idlest.filter(|_| self.caches.len() >= MAX_CACHES) {
            Some(index) => {
                self.statuses.retire(self.caches[index].advisor.statuses());
                self.caches[index] = cache;
                index
            }
            None => {
                self.caches.push(cache);
                self.caches.len() - 1
            }
        }
    }
}
