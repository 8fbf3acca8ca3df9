//! The processes of the target, living and dead.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

use ampd_policies::detect::Classifier;
use ampd_policies::{Map, Pattern, ProcessId};

use super::share::Share;
use super::snapshot::ProcessView;
use super::stalls::ByCause;
use super::tally::{Meter, Tally, least_quarter};
use crate::events::{Cause, Name};

const MAX_PROCESSES: usize = 4096;

#[derive(Clone, Debug)]
struct Process {
    command: Option<Name>,
    meter: Meter,
    stalls: ByCause,
    /// The verdict at its exit, when its detector was freed.
    last_verdict: Option<Pattern>,
}

#[derive(Clone, Debug, Default)]
pub struct Processes {
    processes: Map<ProcessId, Process>,
    evicted: u64,
    share: Share,
}

impl Processes {
    pub fn describe(
        &mut self,
        id: ProcessId,
        command: &Name,
        second: u32,
        classifier: &mut Classifier,
    ) {
        let is_reused = self.processes.get(&id).is_some_and(|old| old.last_verdict.is_some());
        if is_reused {
            self.remove(id, classifier);
        }
        self.entry(id, second, classifier).command = Some(Arc::clone(command));
    }

    pub fn count(&mut self, id: ProcessId, tally: Tally, second: u32, classifier: &mut Classifier) {
        self.entry(id, second, classifier).meter.add(tally, second);
    }

    /// For a stall that has just been counted.
    pub fn note_cause(&mut self, id: ProcessId, cause: Cause, micros: u64) {
        self.processes.get_mut(&id).into_iter().for_each(|it| it.stalls.add(cause, micros));
    }

    pub fn exit(&mut self, id: ProcessId, classifier: &mut Classifier) {
        if let Some(process) = self.processes.get_mut(&id) {
            process.last_verdict.get_or_insert(classifier.process(id));
        }
        classifier.forget_process(id);
    }

    pub fn tick(&mut self, interval: Duration) {
        for process in self.processes.values_mut() {
            process.meter.tick(interval);
        }
    }

    pub fn command(&self, id: ProcessId) -> Option<&Name> {
        self.processes.get(&id)?.command.as_ref()
    }

    /// The processes, costliest first, and how many others there have been.
    pub fn views(&self, classifier: &Classifier) -> (Arc<[ProcessView]>, u64) {
        let view = |(&id, process): (&ProcessId, &Process)| ProcessView {
            id,
            command: process.command.clone().unwrap_or_default(),
            pattern: process.last_verdict.unwrap_or_else(|| classifier.process(id)),
            tally: process.meter.total,
            rate: process.meter.rate,
            stalls: process.stalls,
            exited: process.last_verdict.is_some(),
        };
        let mut views: Vec<_> = self.processes.iter().map(view).collect();
        views.sort_unstable_by_key(|process| (Reverse(process.tally.rank()), process.id));
        (views.into(), self.evicted)
    }

    pub fn keep_to(&mut self, share: Share, second: u32, classifier: &mut Classifier) {
        self.share = share;
        self.make_room(second, classifier);
        self.processes.shrink_to_fit();
    }

    fn entry(&mut self, id: ProcessId, second: u32, classifier: &mut Classifier) -> &mut Process {
        if self.is_full() && !self.processes.contains_key(&id) {
            self.make_room(second, classifier);
        }
        let new = || Process {
            command: None,
            meter: Meter::starting(second),
            stalls: ByCause::default(),
            last_verdict: None,
        };
        self.processes.entry(id).or_insert_with(new)
    }

    fn is_full(&self) -> bool {
        self.processes.len() >= self.share.of(MAX_PROCESSES, 28)
    }

    fn make_room(&mut self, second: u32, classifier: &mut Classifier) {
        while self.is_full() {
            // The dead go before the living.
            let rows = self.processes.iter().map(|(&id, process)| {
                let Meter { total, last_used, .. } = process.meter;
                let worth = total.significance(second.saturating_sub(last_used));
                (if process.last_verdict.is_some() { -1.0 / worth } else { worth }, id)
            });
            for id in least_quarter(rows) {
                self.remove(id, classifier);
            }
        }
    }

    fn remove(&mut self, id: ProcessId, classifier: &mut Classifier) {
        self.processes.remove(&id);
        self.evicted += 1;
        classifier.forget_process(id);
    }
}
