//! Telling the profile what advice each context has had.

use std::sync::Arc;

use ampd_policies::advisor::{Policy, Reason, Status};
use ampd_policies::{ContextId, Map};

use crate::events::{AdviceStatus, Event};

/// Why an advisor's decisions are not being carried out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Veto {
    Off,
    AnotherInstance,
}

type Entry = (Status, Option<Veto>);

/// What was last sent for each context that an advisor knows.
#[derive(Default)]
pub struct Statuses(Map<ContextId, Entry>);

impl Statuses {
    /// The events for whatever has changed. A context can have several partitions.
    pub fn changes(&mut self, current: impl Iterator<Item = (ContextId, Entry)>) -> Vec<Event> {
        let mut merged = Map::<ContextId, Entry>::default();
        for (context, entry) in current {
            merged.entry(context).and_modify(|known| merge(known, entry)).or_insert(entry);
        }
        let changed = merged.iter().filter(|(context, entry)| self.0.get(context) != Some(entry));
        let events = changed.map(|(&context, &entry)| describe(context, entry)).collect();
        self.0 = merged;
        events
    }
}

fn merge(known: &mut Entry, other: Entry) {
    let outcome = known.0.outcome + other.0.outcome;
    let rank = |(status, _): &Entry| (status.policy.is_some(), status.reason == Reason::Rule);
    if rank(&other) > rank(known) {
        *known = other;
    }
    known.0.outcome = outcome;
}

fn describe(context: ContextId, (status, veto): Entry) -> Event {
    let policy: &str = status.policy.filter(|_| veto.is_none()).unwrap_or(Policy::None).into();
    let reason = match veto {
        Some(Veto::Off) => "advice is switched off".into(),
        Some(Veto::AnotherInstance) => "another ampd is advising this memory".into(),
        None => status.reason.to_string(),
    };
    let outcome = status.outcome;
    Event::Advice(Arc::new(AdviceStatus {
        context,
        policy: policy.into(),
        reason,
        pages_dropped: outcome.dropped,
        pages_regretted: outcome.regretted,
        pages_prefetched: outcome.prefetched,
        prefetches_used: outcome.prefetches_used,
        prefetches_wasted: outcome.prefetches_wasted,
        pages_saved: outcome.saved,
    }))
}
