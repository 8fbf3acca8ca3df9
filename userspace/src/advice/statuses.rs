//! Telling the profile what advice each context has had.

use std::sync::Arc;

use ampd_policies::advisor::{Advisor, Outcome, Policy, Reason, Status};
use ampd_policies::{ContextId, Map};

use crate::events::{AdviceStatus, FAST_DISK};

const MAX_RETIRED: usize = 14_000;

/// Why an advisor's decisions are not being carried out.
#[derive(Clone, Copy, PartialEq, Eq, derive_more::Display)]
pub enum Veto {
    #[display("advice is switched off")]
    Off,
    #[display("ampd is resting, to stay within --cpu-budget")]
    Resting,
    #[display("another ampd is advising this memory")]
    AnotherInstance,
    #[display("{FAST_DISK}")]
    FastDisk,
}

type Entry = (Status, Option<Veto>);

pub fn entries(advisor: &Advisor, veto: Option<Veto>) -> impl Iterator<Item = (ContextId, Entry)> {
    advisor.statuses().map(move |(context, status)| (context, (status, veto)))
}

/// What was last sent for each context that an advisor knows.
#[derive(Default)]
pub struct Statuses {
    sent: Map<ContextId, Entry>,
    /// What came of the advice of advisors that are gone.
    retired: Map<ContextId, Outcome>,
}

impl Statuses {
    /// Keeps the counts of an advisor that is about to go.
    pub fn retire(&mut self, statuses: impl Iterator<Item = (ContextId, Status)>) {
        for (context, status) in statuses.filter(|(_, it)| it.outcome != Outcome::default()) {
            if self.retired.len() < MAX_RETIRED {
                let outcome = self.retired.entry(context).or_default();
                *outcome = *outcome + status.outcome;
            }
        }
    }

    /// Whatever has changed. A context can have several partitions.
    pub fn changes(
        &mut self,
        current: impl Iterator<Item = (ContextId, Entry)>,
        veto: Option<Veto>,
    ) -> Vec<Arc<AdviceStatus>> {
        let mut merged = Map::<ContextId, Entry>::default();
        let retired = self
            .retired
            .iter()
            .map(|(&context, &outcome)| (context, (Status { outcome, ..Status::default() }, veto)));
        for (context, entry) in current.chain(retired) {
            merged.entry(context).and_modify(|known| merge(known, entry)).or_insert(entry);
        }
        let changed =
            merged.iter().filter(|(context, entry)| self.sent.get(context) != Some(entry));
        let changed = changed.map(|(&context, &entry)| describe(context, entry)).collect();
        self.sent = merged;
        changed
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

fn describe(context: ContextId, (status, veto): Entry) -> Arc<AdviceStatus> {
    let policy: &str = status.policy.filter(|_| veto.is_none()).unwrap_or(Policy::None).into();
    let outcome = status.outcome;
    Arc::new(AdviceStatus {
        context,
        policy: policy.into(),
        reason: veto.map_or_else(|| status.reason.to_string(), |veto| veto.to_string()),
        pages_dropped: outcome.dropped,
        pages_regretted: outcome.regretted,
        pages_saved: outcome.saved,
        ..AdviceStatus::default()
    })
}
