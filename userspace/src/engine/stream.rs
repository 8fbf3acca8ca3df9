//! The stream of a live run: each event goes to the profile, to the recording and to every part.

use super::blind_spots::BlindSpots;
use super::budget::Budget;
use crate::advice::remember::Remembering;
use crate::advice::{Advisors, Prefetching, Tuning};
use crate::effects::{Effects, Part};
use crate::events::recording::Recorder;
use crate::events::{CgroupEvent, CgroupState, Event};
use crate::model::profile::Profile;
use crate::probes::Order;

pub struct Parts {
    pub advisors: Advisors,
    pub prefetching: Prefetching,
    pub remembering: Option<Remembering>,
    pub tuning: Option<Tuning>,
    pub budget: Budget,
    pub blind_spots: BlindSpots,
}

impl Parts {
    fn each(&mut self, mut call: impl FnMut(&mut dyn Part)) {
        call(&mut self.prefetching);
        call(&mut self.advisors);
        self.remembering.iter_mut().for_each(|it| call(it));
        self.tuning.iter_mut().for_each(|it| call(it));
        call(&mut self.budget);
        call(&mut self.blind_spots);
    }

    /// Saves what is to be remembered, without waiting for the disk.
    pub fn remember(&mut self) {
        self.remembering
            .iter_mut()
            .for_each(|it| it.save_soon(&self.advisors, self.tuning.as_ref()));
    }

    /// Undoes every change, and returns whether what was to be remembered has been saved.
    pub fn finish(&mut self) -> anyhow::Result<()> {
        let tuning = self.tuning.as_ref();
        let saved =
            self.remembering.iter_mut().try_for_each(|it| it.finish(&self.advisors, tuning));
        self.tuning.iter_mut().for_each(Tuning::finish);
        self.prefetching.finish();
        self.advisors.finish();
        saved
    }
}

pub struct Stream {
    pub profile: Profile,
    pub parts: Parts,
    pub recorder: Option<Recorder>,
    effects: Effects,
}

impl Stream {
    pub fn new(parts: Parts, recorder: Option<Recorder>) -> Self {
        Self { profile: Profile::new(), parts, recorder, effects: Effects::default() }
    }

    /// Passes on events, each followed by those that the parts answer it with.
    pub fn publish(&mut self, events: impl IntoIterator<Item = Event>) {
        for event in events {
            self.profile.apply(&event);
            self.recorder.iter_mut().for_each(|recorder| recorder.record(&event));
            self.parts.each(|part| part.observe(&event, &self.profile, &mut self.effects));
            self.publish_effects();
        }
    }

    /// Calls one of the other methods of [`Part`] on each.
    pub fn call(&mut self, method: fn(&mut dyn Part, &Profile, &mut Effects)) {
        self.parts.each(|part| method(part, &self.profile, &mut self.effects));
        self.publish_effects();
    }

    /// Gives the state of each cgroup that has been used since it was last given.
    pub fn publish_cgroups(&mut self, even_unchanged: bool) {
        let news = self.profile.cgroups_in_use().filter_map(|(id, known)| {
            let (cache, memory) = self.parts.advisors.cache_of(id)?;
            let state = CgroupState { cache, memory, sampling: self.parts.budget.sampling_of(id) };
            (even_unchanged || known != Some(state)).then(|| CgroupEvent::State(id, state.into()))
        });
        self.publish(Vec::from_iter(news.map(Event::Cgroup)));
    }

    /// What the probes have yet to be told.
    pub fn take_orders(&mut self) -> impl Iterator<Item = Order> {
        let forgotten = self.profile.take_forgotten_files().into_iter();
        self.effects.orders.drain(..).chain(forgotten.map(Order::Unwatch))
    }

    fn publish_effects(&mut self) {
        if !self.effects.events.is_empty() {
            let events = std::mem::take(&mut self.effects.events);
            self.publish(events);
        }
    }
}
