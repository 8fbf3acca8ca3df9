//! Finding out what is cached of the costliest files, on a thread that a stalled filesystem may hold up.

use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use crate::events::Event;
use crate::model::profile::Profile;
use crate::os::leases::Leases;
use crate::os::residency;

/// The files that it has not reached after this long are left unknown.
const LONGEST: Duration = Duration::from_millis(250);
/// For a dashboard, surveys are at least this far apart, and this many times what the last one took.
const LEAST_REST: Duration = Duration::from_secs(2);
const REST_FACTOR: u32 = 200;

#[derive(Default)]
pub struct Survey {
    running: Option<Receiver<(Event, Duration)>>,
    rest_until: Option<Instant>,
}

impl Survey {
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn start_if_due(&mut self, profile: &Profile) {
        if !self.is_running() && self.rest_until < Some(Instant::now()) {
            self.start(profile);
        }
    }

    /// Abandons one that is under way, which may be out of date.
    pub fn start(&mut self, profile: &Profile) {
        let (files, (done, outcome)) = (profile.files(), channel());
        let (costliest, _) = files.views();
        let wanted =
            Vec::from_iter(costliest.iter().filter_map(|it| Some((it.id, files.locator(it.id)?))));
        let survey = move || {
            let (leases, began) = (Leases::default(), Instant::now());
            let reached = wanted.into_iter().take_while(|_| began.elapsed() < LONGEST);
            let found = reached
                .filter_map(|(id, it)| Some((id, residency::of(&it, &leases, began + LONGEST)?)));
            done.send((Event::Cached(Vec::from_iter(found).into()), began.elapsed())).ok();
        };
        self.running = std::thread::Builder::new()
            .name("ampd-survey".into())
            .spawn(survey)
            .ok()
            .map(|_| outcome);
    }

    pub fn outcome(&mut self, patience: Duration) -> Option<Event> {
        let outcome = self.running.as_ref()?.recv_timeout(patience);
        self.running.take_if(|_| !matches!(outcome, Err(RecvTimeoutError::Timeout)));
        let (event, took) = outcome.ok()?;
        self.rest_until = Some(Instant::now() + LEAST_REST.max(took * REST_FACTOR));
        Some(event)
    }
}
