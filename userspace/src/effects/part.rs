//! What the engine is made of.

use crate::events::Event;
use crate::model::profile::Profile;
use crate::probes::Order;

/// What parts ask of the engine.
#[derive(Debug, Default)]
pub struct Effects {
    /// These join the stream.
    pub events: Vec<Event>,
    /// These go to the probes.
    pub orders: Vec<Order>,
}

/// Takes events and ticks. It must never wait for anything that a target can hold up.
pub trait Part {
    /// Takes in an event that the profile has already seen.
    fn observe(&mut self, event: &Event, profile: &Profile, effects: &mut Effects);

    /// Called after each batch of events.
    fn act(&mut self, _profile: &Profile, _effects: &mut Effects) {}

    /// Called ten times a second while the target is busy, and else once.
    fn tick(&mut self, _profile: &Profile, _effects: &mut Effects) {}

    /// Adds the statuses that have changed, about twice a second and before each report.
    fn report(&mut self, _profile: &Profile, _effects: &mut Effects) {}
}

/// Gives a part some events as the engine would, and returns all that it asks for.
#[cfg(test)]
impl Effects {
    pub fn of(part: &mut dyn Part, events: impl IntoIterator<Item = Event>) -> Self {
        let (mut profile, mut effects) = (Profile::new(), Self::default());
        for event in events {
            profile.apply(&event);
            part.observe(&event, &profile, &mut effects);
        }
        part.act(&profile, &mut effects);
        part.report(&profile, &mut effects);
        effects
    }
}
