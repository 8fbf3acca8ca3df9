//! The processor time that the target uses while it is traced. Reading its clocks never blocks.

use std::time::Duration;

use ampd_policies::{Map, ProcessId};

use crate::events::Event;
use crate::support::resource_use::time_of;

/// Each live process's clock, as far as it has been reported.
#[derive(Default)]
pub struct RunTimes(Map<ProcessId, Duration>);

impl RunTimes {
    pub fn observe(&mut self, event: &Event) {
        match *event {
            Event::Forked { child, .. } => drop(self.0.insert(child, Duration::ZERO)),
            Event::Process { id, .. } if !self.0.contains_key(&id) => {
                self.0.extend(time_of(id.0).map(|before| (id, before)));
            }
            _ => {}
        }
    }

    /// What each process has run for since the last call.
    pub fn news(&mut self) -> impl Iterator<Item = Event> {
        self.0.iter_mut().filter_map(|(&id, reported)| advance(id, reported, time_of(id.0)?))
    }

    pub fn end(&mut self, process: ProcessId, in_all: Duration) -> Option<Event> {
        advance(process, &mut self.0.remove(&process)?, in_all)
    }
}

fn advance(process: ProcessId, reported: &mut Duration, now: Duration) -> Option<Event> {
    let more = now.checked_sub(*reported).filter(|it| !it.is_zero())?;
    *reported = now;
    Some(Event::Ran(process, more))
}

#[test]
fn a_child_counts_from_its_fork_and_any_other_process_from_when_it_is_met() {
    let (mut times, own, child) =
        (RunTimes::default(), ProcessId(std::process::id()), ProcessId(1 << 30));
    let (before, day) = (time_of(own.0).unwrap(), Duration::from_secs(86_400));
    times.observe(&Event::Process { id: own, command: b"test"[..].into() });
    times.observe(&Event::Forked { parent: own, child });
    assert_eq!(times.end(child, day), Some(Event::Ran(child, day)));
    assert!(matches!(times.end(own, day), Some(Event::Ran(_, ran)) if ran <= day - before));
    assert_eq!(times.news().count(), 0);
}
