//! A profile of each cgroup beside the whole, so that none can crowd out or blur another.

use std::cmp::Reverse;
use std::sync::{Arc, OnceLock};

use ampd_policies::{Map, ProcessId};
use itertools::Itertools;

use super::ledger::Ledger;
use super::share::Share;
use super::snapshot::{CgroupView, LeftOut, Snapshot};
use super::tally::least_quarter;
use crate::events::{CgroupEvent, CgroupId, CgroupNames, CgroupState, Event, Name};

const MAX_LIVE: usize = 1024;
const MAX_REMOVED: usize = 64;
/// As many as the probes can trace.
const MAX_PLACED: usize = 32_768;
const MAX_EARLIER: usize = 256;

#[derive(Debug, Default)]
pub struct Cgroups {
    groups: Map<CgroupId, Group>,
    places: Map<ProcessId, Place>,
    is_whole_host: bool,
    traced: Option<CgroupId>,
    /// How many there have been.
    met: u64,
    /// The second that their clocks have reached, and whether advice was on in their views.
    second: u64,
    is_advising: bool,
}

/// A process whose threads are in several cgroups is in that of its latest event.
#[derive(Debug, Default)]
struct Place {
    present: CgroupId,
    /// Those that it has left. It has a row in each until it ends.
    earlier: Vec<CgroupId>,
}

#[derive(Debug, Default)]
struct Group {
    names: Arc<CgroupNames>,
    state: Option<CgroupState>,
    is_removed: bool,
    /// Whether it has been used since its state was last given.
    is_in_use: bool,
    /// The pages that it has brought in during this second.
    inserted: u64,
    /// None while there has been no other cgroup, and the whole is its profile.
    ledger: Option<Box<Ledger>>,
    view: OnceLock<Arc<CgroupView>>,
}

impl Cgroups {
    /// Takes in an event that the whole has already had.
    pub fn apply(&mut self, event: &Event, whole: &Ledger) {
        match *event {
            Event::Cgroup(ref event) => self.take_in(event, whole),
            Event::Exit(process) => self.unplace(process),
            _ if !self.are_several() => {}
            Event::Progress(_) => {}
            _ if let Some((process, context, file)) = event.subject() => {
                let Some(group) = self.group_of(process) else { return };
                group.is_in_use = true;
                if let Event::Inserted(it) = event {
                    group.inserted += u64::from(it.range.pages);
                }
                group.change(|ledger| {
                    ledger.head.elapsed = whole.head.elapsed;
                    ledger.borrow_names(whole, context, file);
                    ledger.apply(event);
                });
            }
            Event::Process { id, .. }
            | Event::Ran(id, _)
            | Event::Killed(id)
            | Event::Discarded(id, _) => self.tell(id, event),
            Event::Crowded { cache, .. } => {
                self.using(cache).for_each(|group| group.change(|ledger| ledger.apply(event)))
            }
            Event::Readahead(ref status) => self.tell(status.process, event),
            Event::Context { id, .. } => self.change_each(|ledger| {
                if ledger.contexts.get(id).is_some() {
                    ledger.borrow_stack(whole, id);
                }
            }),
            Event::File { id, .. } => self.change_each(|ledger| {
                if ledger.files.is_named(id) {
                    ledger.apply(event);
                }
            }),
            Event::Clock(time) if time.as_secs() > self.second => {
                self.second = time.as_secs();
                self.change_each(|ledger| ledger.apply(event));
                self.name_neighbours();
            }
            Event::Health(ref health) if health.advice_enabled != self.is_advising => {
                self.is_advising = health.advice_enabled;
                self.groups.values_mut().for_each(|group| drop(group.view.take()));
            }
            _ => {}
        }
    }

    /// A host has several even while only one has read: its memory is not that one's.
    pub fn are_several(&self) -> bool {
        self.met > 1 || self.is_whole_host
    }

    pub fn of(&self, process: ProcessId) -> Option<CgroupId> {
        Some(self.places.get(&process)?.present)
    }

    /// Whether a process has been in its present cgroup before.
    pub fn has_returned(&self, process: ProcessId) -> bool {
        self.places.get(&process).is_some_and(|it| it.earlier.contains(&it.present))
    }

    pub fn names_of(&self, process: ProcessId) -> Option<&CgroupNames> {
        Some(&self.groups.get(&self.of(process)?)?.names)
    }

    pub fn ledger_of(&self, process: ProcessId) -> Option<&Ledger> {
        self.groups.get(&self.are_several().then(|| self.of(process))??)?.ledger.as_deref()
    }

    pub fn in_use(&self) -> impl Iterator<Item = (CgroupId, Option<CgroupState>)> {
        let used = self
            .groups
            .iter()
            .filter(|(_, it)| it.is_in_use || it.state.is_none() || it.ledger.is_none());
        used.map(|(&id, group)| (id, group.state))
    }

    /// Completes a snapshot of the whole.
    pub fn add_to(&self, whole: Snapshot) -> Snapshot {
        let whole =
            Snapshot { is_whole_host: self.is_whole_host, traced_cgroup: self.traced, ..whole };
        let mut views = Vec::from_iter(self.groups.iter().map(|(&id, it)| it.view(id, &whole)));
        views.sort_unstable_by_key(|view| (Reverse(view.tally().rank()), view.id));
        let (rows, listed) = (self.met - views.len() as u64, views.iter().map(|it| it.tally()));
        let cgroups_left_out = LeftOut::of(rows, whole.totals.tally, listed);
        Snapshot { cgroups: views.into(), cgroups_left_out, ..whole }
    }

    fn take_in(&mut self, event: &CgroupEvent, whole: &Ledger) {
        match *event {
            CgroupEvent::WholeHost => self.is_whole_host = true,
            CgroupEvent::Traced(id) => self.traced = Some(id),
            CgroupEvent::Named(id, ref names) => {
                if !self.groups.contains_key(&id) {
                    self.add(id, names, whole);
                }
                self.edit(id, |group| group.names = Arc::clone(names));
            }
            CgroupEvent::Placed(process, id) => {
                self.place(process, id);
                if !self.has_returned(process) {
                    let command = whole.processes.command(process).cloned().unwrap_or_default();
                    self.tell(process, &Event::Process { id: process, command });
                }
            }
            CgroupEvent::State(id, ref state) => self.edit(id, |group| {
                (group.state, group.is_in_use) = (Some(**state), false);
                group.change(|ledger| {
                    ledger.apply(&Event::Memory(state.memory));
                    ledger.expect(state.sampling);
                });
            }),
            CgroupEvent::Removed(id) => {
                self.edit(id, |group| group.is_removed = true);
                self.make_room(whole);
            }
            CgroupEvent::Advice { cache, ref status } => {
                for group in self.using(cache) {
                    group.change(|ledger| {
                        if ledger.contexts.get(status.context).is_some() {
                            ledger.apply(&Event::Advice(Arc::clone(status)));
                        }
                    });
                }
            }
        }
    }

    fn using(&mut self, cache: u64) -> impl Iterator<Item = &mut Group> {
        self.groups.values_mut().filter(move |it| it.state.is_some_and(|it| it.cache == cache))
    }

    /// Tells the cgroups that share a full cache which of them has lately brought most into it.
    fn name_neighbours(&mut self) {
        let news = self.groups.values_mut().filter_map(|group| {
            let (state, pages) = (group.state?, std::mem::take(&mut group.inserted));
            (state.memory.is_full() && pages > 0)
                .then(|| (state.cache, (pages, group.names.clone())))
        });
        for (cache, (pages, names)) in news.into_grouping_map().max_by_key(|_, it| it.0) {
            let by = Name::from(names.title().as_bytes());
            let others = self.using(cache).filter(|it| !Arc::ptr_eq(&it.names, &names));
            // Their views can wait until they read again.
            let ledgers = others.filter_map(|group| group.ledger.as_mut());
            ledgers.for_each(|ledger| ledger.head.neighbours.add(&by, pages));
        }
    }

    fn add(&mut self, id: CgroupId, names: &CgroupNames, whole: &Ledger) {
        self.met += 1;
        for group in self.groups.values_mut() {
            group.ledger.get_or_insert_with(|| Box::new(whole.clone()));
            // A service that restarts gets a new cgroup at the old path.
            if group.names.path == names.path {
                (group.is_removed, group.view) = (true, OnceLock::new());
            }
        }
        self.make_room(whole);
        let ledger = self.are_several().then(|| {
            let mut ledger = Box::<Ledger>::default();
            ledger.keep_to(self.share());
            ledger.apply(&Event::Clock(whole.head.elapsed));
            ledger
        });
        self.groups.insert(id, Group { ledger, ..Group::default() });
    }

    fn share(&self) -> Share {
        Share::among(self.groups.values().filter(|group| !group.is_removed).count())
    }

    /// Forgets the least costly of a kind that there are too many of, and shares the room out anew.
    fn make_room(&mut self, whole: &Ledger) {
        for (is_removed, most) in [(false, MAX_LIVE), (true, MAX_REMOVED)] {
            let kind = self.groups.iter().filter(|(_, group)| group.is_removed == is_removed);
            let costs = kind.map(|(&id, it)| {
                (it.ledger.as_deref().unwrap_or(whole).head.totals.tally.cost(), id)
            });
            if costs.clone().count() >= most {
                least_quarter(costs).iter().for_each(|id| drop(self.groups.remove(id)));
            }
        }
        let share = self.share();
        for group in self.groups.values_mut() {
            let share = if group.is_removed { Share::LEAST } else { share };
            group.change(|ledger| ledger.keep_to(share));
        }
    }

    fn unplace(&mut self, process: ProcessId) {
        let Some(Place { present, earlier }) = self.places.remove(&process) else { return };
        for id in earlier.into_iter().chain([present]).unique() {
            self.edit(id, |group| group.change(|ledger| ledger.apply(&Event::Exit(process))));
        }
    }

    fn place(&mut self, process: ProcessId, id: CgroupId) {
        if self.places.get(&process).is_some_and(|it| it.earlier.len() >= MAX_EARLIER) {
            self.unplace(process);
        }
        if let Some(place) = self.places.get_mut(&process) {
            let left = std::mem::replace(&mut place.present, id);
            place.earlier.extend((!place.earlier.contains(&left)).then_some(left));
        } else if self.places.len() < MAX_PLACED {
            self.places.insert(process, Place { present: id, earlier: Vec::new() });
        }
    }

    fn group_of(&mut self, process: ProcessId) -> Option<&mut Group> {
        self.groups.get_mut(&self.places.get(&process)?.present)
    }

    fn tell(&mut self, process: ProcessId, event: &Event) {
        if let Some(group) = self.group_of(process) {
            group.change(|ledger| ledger.apply(event));
        }
    }

    fn edit(&mut self, id: CgroupId, edit: impl FnOnce(&mut Group)) {
        if let Some(group) = self.groups.get_mut(&id) {
            edit(group);
            group.view.take();
        }
    }

    fn change_each(&mut self, change: impl Fn(&mut Ledger)) {
        self.groups.values_mut().for_each(|group| group.change(&change));
    }
}

impl Group {
    fn change(&mut self, change: impl FnOnce(&mut Ledger)) {
        if let Some(ledger) = &mut self.ledger {
            change(ledger);
            if ledger.has_changed() {
                self.view.take();
            }
        }
    }

    fn view(&self, id: CgroupId, whole: &Snapshot) -> Arc<CgroupView> {
        let of = |profile| {
            let (names, cache) = (Arc::clone(&self.names), self.state.map(|it| it.cache));
            let (is_removed, diagnosis) = (self.is_removed, OnceLock::new());
            Arc::new(CgroupView { id, names, cache, is_removed, profile, diagnosis })
        };
        match &self.ledger {
            Some(ledger) => {
                Arc::clone(self.view.get_or_init(|| of(whole.around(&ledger.snapshot()))))
            }
            None => of(whole.clone()),
        }
    }
}
