//! The thread that takes in records, keeps the stream going, and hands out snapshots.

mod blind_spots;
mod budget;
mod publisher;
mod schedule;
mod stream;
mod subject;
mod survey;

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::oneshot;

use self::blind_spots::BlindSpots;
use self::budget::Budget;
pub use self::budget::Terms;
pub use self::publisher::{Audience, Publisher, STATUS_LINE_INTERVAL};
use self::schedule::Schedule;
use self::stream::{Parts, Stream};
pub use self::subject::Subject;
use self::survey::Survey;
use crate::advice::remember::{Opened, Remembering};
use crate::advice::rules::Rules;
use crate::advice::{Advisors, Prefetching, Tuning};
use crate::capture::{Extras, Source};
use crate::events::recording::{Outcome, Recorder};
use crate::events::{Capture, Event, Health};
use crate::model::profile::Snapshot;
use crate::os::cgroups::hierarchy::Hierarchy;
use crate::probes::{Batch, Steering};
use crate::stacks::unwind::Demand;
use crate::support::resource_use;

/// How often to look in on other threads and processes while something waits for them.
const POLL: Duration = Duration::from_millis(5);
const PREFETCH_POLL: Duration = Duration::from_millis(2);
/// A checkpoint waits this long for names and the survey, and then goes without.
const NAMING_DEADLINE: Duration = Duration::from_secs(2);

pub type Reply = Box<dyn FnOnce(Arc<Snapshot>) + Send>;

pub enum Message {
    Records(Batch),
    SetAdvice(bool),
    /// Saves what is to be remembered, and calls back with the profile once it has its names.
    Checkpoint(Reply),
}

pub struct Setup {
    pub subject: Subject,
    /// The hierarchy of the cgroups that the probes name.
    pub hierarchy: Option<Hierarchy>,
    pub capture: Capture,
    pub steering: Steering,
    pub may_advise: bool,
    pub saves_reads: bool,
    pub tunes_readahead: bool,
    pub terms: Terms,
    pub names_for: Demand,
    /// Whether a report or a recording will show what is cached.
    pub has_reports: bool,
    pub rules: Rules,
    pub remembered: Option<Opened>,
    pub recorder: Option<Recorder>,
    pub snapshots: Publisher,
    /// Dropped when the target has ended.
    pub alive: oneshot::Sender<()>,
}

pub struct Ending {
    pub snapshot: Arc<Snapshot>,
    pub recording: Option<Outcome>,
    /// Whether what was to be remembered has been saved.
    pub remembered: Result<()>,
}

pub struct Engine {
    subject: Subject,
    source: Source,
    stream: Stream,
    schedule: Schedule,
    survey: Option<Survey>,
    started: Instant,
    snapshots: Publisher,
    alive: Option<oneshot::Sender<()>>,
    /// The checkpoint that is waiting for names, and since when. It answers for any that follow it.
    checkpoint: Option<(Reply, Instant)>,
}

impl Engine {
    /// Returns once the target is being traced.
    pub fn attach(setup: Setup) -> Result<Self> {
        let Setup { subject, may_advise, rules, recorder, snapshots, .. } = setup;
        let remembering =
            setup.remembered.map(|it| Remembering::new(it, rules.clone(), may_advise));
        let habits = remembering.as_ref().map(Remembering::habits);
        let mut extras = Extras { command_lines: habits.is_some(), follow_links: None };
        let mut advisors = Advisors::new(may_advise, recorder.is_some(), habits, rules.clone());
        advisors.saves_reads = setup.saves_reads;
        let parts = Parts {
            advisors,
            prefetching: Prefetching::new(may_advise, rules.clone()),
            remembering,
            tuning: setup.tunes_readahead.then(|| Tuning::new(rules.clone())),
            budget: Budget::new(setup.terms),
            blind_spots: BlindSpots::default(),
        };
        if rules.has_paths() {
            extras.follow_links = Some(Box::new(move |pid, file| rules.follow_links_of(pid, file)));
        }
        let mut engine = Self {
            subject,
            source: Source::new(setup.steering, setup.hierarchy, setup.names_for, extras)?,
            stream: Stream::new(parts, recorder),
            schedule: Schedule::default(),
            survey: (setup.has_reports || snapshots.audience == Audience::Dashboard)
                .then(Survey::default),
            started: Instant::now(),
            snapshots,
            alive: Some(setup.alive),
            checkpoint: None,
        };
        engine.stream.publish([Event::Start(setup.capture.into())]);
        engine.stream.publish(engine.subject.extent().map(Event::Cgroup));
        engine.steer();
        engine.subject.attach(&mut engine.source)?;
        engine.catch_up();
        engine.show();
        Ok(engine)
    }

    /// Runs until every sender is gone.
    pub fn run(mut self, inbox: &Receiver<Message>) -> Ending {
        loop {
            if self.schedule.until_tick(self.started.elapsed()).is_zero() {
                self.tick();
            }
            let Parts { remembering, prefetching, .. } = &self.stream.parts;
            let is_fetching = prefetching.is_fetching()
                || remembering.as_ref().is_some_and(Remembering::is_fetching);
            let poll = if prefetching.is_fetching() { PREFETCH_POLL } else { POLL };
            let is_waiting = is_fetching || self.source.is_waiting() || self.checkpoint.is_some();
            let left = self.schedule.until_tick(self.started.elapsed());
            match inbox.recv_timeout(if is_waiting { left.min(poll) } else { left }) {
                Ok(Message::Records(batch)) => {
                    self.schedule.is_busy = true;
                    self.source.take_in(batch);
                    self.advance();
                }
                Ok(Message::SetAdvice(on)) => {
                    self.stream.publish([Event::AdviceSwitched(on)]);
                    self.show();
                }
                Ok(Message::Checkpoint(reply)) => {
                    self.survey.iter_mut().for_each(|it| it.start(&self.stream.profile));
                    self.checkpoint.get_or_insert((reply, Instant::now()));
                }
                Err(RecvTimeoutError::Timeout) if is_waiting => self.advance(),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            self.answer_checkpoint();
        }
        self.catch_up();
        let remembered = self.stream.parts.finish();
        // If naming takes too long, the reports are made from this.
        self.show();
        self.survey.iter_mut().for_each(|it| it.start(&self.stream.profile));
        self.source.target.namer.finish();
        self.stream.publish(self.survey.as_mut().and_then(|it| it.outcome(NAMING_DEADLINE)));
        let snapshot = self.fresh_snapshot();
        Ending {
            snapshot,
            recording: self.stream.recorder.take().map(Recorder::finish),
            remembered,
        }
    }

    /// Publishes the events that are ready, and lets the parts act on them.
    fn advance(&mut self) {
        self.stream.publish([Event::Clock(self.started.elapsed())]);
        self.publish_ready();
        self.stream.call(|part, profile, effects| part.act(profile, effects));
        self.stream.publish_cgroups(false);
        self.steer();
    }

    fn publish_ready(&mut self) {
        self.stream.publish(self.source.release());
        if self.source.is_empty() && self.subject.ends_when_empty() {
            self.alive = None;
        }
    }

    /// Waits for every inquiry to be answered or given up.
    fn catch_up(&mut self) {
        self.advance();
        while self.source.is_waiting() {
            std::thread::sleep(POLL / 10);
            self.advance();
        }
    }

    fn steer(&mut self) {
        self.stream.take_orders().for_each(|order| self.source.target.steering.obey(order));
    }

    fn tick(&mut self) {
        self.stream.publish([Event::Clock(self.started.elapsed())]);
        self.publish_news();
        let chores = self.schedule.tick(self.started.elapsed());
        self.stream.call(|part, profile, effects| part.tick(profile, effects));
        chores.turn.into_iter().for_each(|turn| self.source.follow_links(turn));
        chores.sweep.into_iter().for_each(|turn| self.source.prune_mappings(turn));
        chores.reap.into_iter().for_each(|thorough| self.source.reap(thorough));
        // On a whole host, some process always has a file on tmpfs.
        if chores.survey && !matches!(self.subject, Subject::Host(_)) {
            self.source.survey_open_files();
        }
        if chores.sweep.and(chores.turn).is_some() {
            resource_use::return_free_memory();
        }
        if chores.review {
            self.stream.publish(self.source.review_cgroups());
        }
        self.publish_ready();
        if self.stream.parts.remembering.as_ref().is_some_and(Remembering::is_save_due) {
            self.stream.parts.remember();
        }
        if chores.status {
            self.publish_status();
        }
        if self.snapshots.audience == Audience::Dashboard {
            self.survey.iter_mut().for_each(|it| it.start_if_due(&self.stream.profile));
        }
        self.steer();
        self.snapshots.send_if_due(&self.stream.profile);
    }

    fn answer_checkpoint(&mut self) {
        let Some(&(_, since)) = self.checkpoint.as_ref() else { return };
        self.source.target.namer.release();
        self.publish_news();
        let is_ready = self.source.target.namer.is_idle()
            && !self.source.is_waiting()
            && !self.survey.as_ref().is_some_and(Survey::is_running);
        if let Some((reply, _)) =
            self.checkpoint.take_if(|_| is_ready || since.elapsed() > NAMING_DEADLINE)
        {
            self.stream.parts.remember();
            reply(self.fresh_snapshot());
        }
    }

    fn show(&mut self) {
        let snapshot = self.fresh_snapshot();
        self.snapshots.send(snapshot);
    }

    fn fresh_snapshot(&mut self) -> Arc<Snapshot> {
        self.stream.publish([Event::Clock(self.started.elapsed())]);
        self.stream.publish(self.source.review_cgroups());
        self.publish_news();
        self.publish_status();
        Arc::new(self.stream.profile.snapshot())
    }

    fn publish_news(&mut self) {
        let losses = self.source.losses().inspect(|_| self.schedule.reaping = 2);
        let cached = self.survey.as_mut().and_then(|it| it.outcome(Duration::ZERO));
        self.stream.publish(losses.into_iter().chain(cached).chain(self.source.names()));
    }

    fn publish_status(&mut self) {
        let health = self.stream.parts.budget.health(Health {
            advice_enabled: self.stream.parts.advisors.is_advising(),
            tunes_readahead: self.stream.parts.tuning.is_some(),
            resident_bytes: resource_use::resident_bytes(),
            ..self.source.health()
        });
        self.stream.publish(self.source.target.run_times.news());
        self.stream.publish_cgroups(true);
        self.stream.publish([Event::Health(health.into())]);
        self.stream.call(|part, profile, effects| part.report(profile, effects));
        self.stream.recorder.iter_mut().for_each(Recorder::flush);
    }
}
