//! The thread that decodes records and feeds the profile, the advisors and the recording.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use ampd_ebpf::context;
use anyhow::Result;
use tokio::sync::oneshot;

use super::blind_spots::BlindSpots;
use super::publisher::Publisher;
use super::subject::Subject;
use crate::advice::Advisors;
use crate::advice::Tuning;
use crate::advice::remember::{Opened, Remembering};
use crate::advice::rules::Rules;
use crate::capture::{Budget, Decoder, Observation, Terms};
use crate::events::recording::{Outcome, Recorder};
use crate::events::{Capture, CgroupEvent, CgroupState, Event, Health};
use crate::model::profile::{Profile, Snapshot};
use crate::os::memory::Hierarchy;
use crate::probes::{Batch, Steering};
use crate::stacks::unwind::Demand;
use crate::support::resource_use;

/// Housekeeping runs at the first interval while records arrive, and else at the second.
const BUSY_TICK: Duration = Duration::from_millis(100);
const IDLE_TICK: Duration = Duration::from_millis(900);
/// How often to look in on a warm start's fetcher, or on the names that a checkpoint waits for.
const HELPER_POLL: Duration = Duration::from_millis(10);
/// While records arrive, dead processes are looked for only this often: their own may be among them.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// How soon a cgroup's removal, or its naming by the kubelet, is noticed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
/// A checkpoint waits this long for names, and then goes without.
const NAMING_DEADLINE: Duration = Duration::from_secs(2);
const STATUS_INTERVAL: Duration = Duration::from_millis(450);
/// Reads outside the page cache are remarked on when one thread does this many pages at once.
const NOTABLE_UNCACHED_PAGES: u64 = 256;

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
    pub map_bytes: u64,
    pub may_advise: bool,
    pub tunes_readahead: bool,
    pub terms: Terms,
    pub names_for: Demand,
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
    decoder: Decoder,
    profile: Profile,
    advisors: Advisors,
    tuning: Option<Tuning>,
    remembering: Option<Remembering>,
    budget: Budget,
    blind_spots: BlindSpots,
    recorder: Option<Recorder>,
    snapshots: Publisher,
    alive: Option<oneshot::Sender<()>>,
    map_bytes: u64,
    started: Instant,
    last_tick: Instant,
    last_sweep: Instant,
    last_review: Instant,
    last_status: Instant,
    is_busy: bool,
    has_news: bool,
    /// Empty between dispatches, and kept for its capacity.
    seen: Vec<Observation>,
    /// Ticks for which to look for processes whose end was among lost events.
    reaping: u8,
    /// The checkpoint that is waiting for names, and since when. It answers for any that follow it.
    checkpoint: Option<(Reply, Instant)>,
}

impl Engine {
    /// Returns once the target is being traced.
    pub fn attach(setup: Setup) -> Result<Self> {
        let now = Instant::now();
        let mut engine = Self {
            subject: setup.subject,
            decoder: Decoder::new(setup.steering, setup.hierarchy, setup.names_for)?,
            profile: Profile::new(),
            tuning: setup.tunes_readahead.then(|| Tuning::new(setup.rules.clone())),
            remembering: setup
                .remembered
                .map(|it| Remembering::new(it, setup.rules.clone(), setup.may_advise)),
            advisors: Advisors::new(
                setup.may_advise,
                setup.may_advise && setup.recorder.is_some(),
                setup.rules,
            )?,
            budget: Budget::new(setup.terms),
            blind_spots: BlindSpots::new(),
            recorder: setup.recorder,
            snapshots: setup.snapshots,
            alive: Some(setup.alive),
            map_bytes: setup.map_bytes,
            started: now,
            last_tick: now,
            last_sweep: now,
            last_review: now,
            last_status: now,
            is_busy: true,
            has_news: true,
            seen: Vec::new(),
            reaping: 0,
            checkpoint: None,
        };
        engine.publish(&Event::Start(Arc::new(setup.capture)));
        engine.budget.steer(&mut engine.decoder);
        engine.remembering.iter().for_each(|it| engine.advisors.recall(it.habits()));
        if engine.advisors.tracks_pages() {
            engine.decoder.steering().serve_advisor();
        }
        if setup.tunes_readahead {
            engine.decoder.steering().serve_tuner();
        }
        engine.subject.extent().into_iter().for_each(|it| engine.decoder.emit(Event::Cgroup(it)));
        engine.subject.attach(&mut engine.decoder)?;
        engine.dispatch();
        engine.keep_warming();
        engine.publish_status();
        engine.snapshots.send(Arc::new(engine.profile.snapshot()));
        Ok(engine)
    }

    /// Runs until every sender is gone.
    pub fn run(mut self, inbox: &Receiver<Message>) -> Ending {
        loop {
            let interval = if self.is_busy || self.reaping > 0 { BUSY_TICK } else { IDLE_TICK };
            let left = interval.saturating_sub(self.last_tick.elapsed());
            if left.is_zero() {
                self.tick();
            }
            let is_fetching = self.remembering.as_ref().is_some_and(Remembering::is_fetching);
            let is_waiting = is_fetching || self.checkpoint.is_some();
            let left = if is_waiting { left.min(HELPER_POLL) } else { left };
            match inbox.recv_timeout(left) {
                Ok(Message::Records(batch)) => self.take_in(batch),
                Ok(Message::SetAdvice(on)) => {
                    self.advisors.switch(on);
                    self.tuning.iter_mut().for_each(|it| it.switch(on, &mut self.decoder));
                    self.has_news = true;
                    let snapshot = self.fresh_snapshot();
                    self.snapshots.send(snapshot);
                }
                Ok(Message::Checkpoint(reply)) => {
                    self.remember();
                    self.decoder.namer().release();
                    self.checkpoint.get_or_insert((reply, Instant::now()));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
            self.answer_checkpoint();
            self.keep_warming();
            self.budget.advance(&mut self.decoder);
        }
        let tuning = self.tuning.as_ref();
        let remembered =
            self.remembering.iter_mut().try_for_each(|it| it.finish(&self.advisors, tuning));
        self.tuning.iter_mut().for_each(Tuning::finish);
        // If naming takes too long, the reports are made from this.
        let unnamed = self.fresh_snapshot();
        self.snapshots.send(unnamed);
        self.decoder.namer().finish();
        let snapshot = self.fresh_snapshot();
        Ending { snapshot, recording: self.recorder.take().map(Recorder::finish), remembered }
    }

    fn answer_checkpoint(&mut self) {
        let Some(&(_, since)) = self.checkpoint.as_ref() else { return };
        self.publish_names();
        let is_ready = self.decoder.namer().is_idle() || since.elapsed() > NAMING_DEADLINE;
        if let Some((reply, _)) = self.checkpoint.take_if(|_| is_ready) {
            reply(self.fresh_snapshot());
        }
    }

    fn keep_warming(&mut self) {
        let note =
            self.remembering.as_mut().and_then(|it| it.advance(&self.advisors, &mut self.decoder));
        self.publish_notes(note);
    }

    fn remember(&mut self) {
        self.remembering
            .iter_mut()
            .for_each(|it| it.save_soon(&self.advisors, self.tuning.as_ref()));
    }

    fn take_in(&mut self, batch: Batch) {
        (self.is_busy, self.has_news) = (true, true);
        self.publish(&Event::Clock(self.started.elapsed()));
        batch.records().for_each(|record| self.decoder.decode(record));
        drop(batch);
        self.tuning.iter_mut().for_each(Tuning::poll);
        self.dispatch();
        self.advisors.advise(self.started.elapsed(), &mut self.decoder);
        self.record_journal();
        if let Some(memory) = self.advisors.memory().filter(|&it| Some(it) != self.profile.memory())
        {
            self.publish(&Event::Memory(memory));
        }
        self.publish_cgroups(false);
    }

    fn dispatch(&mut self) {
        let mut seen = std::mem::take(&mut self.seen);
        self.decoder.swap_observations(&mut seen);
        let mut has_exits = false;
        for observation in seen.drain(..) {
            if let Observation::Begun(reference) = observation {
                self.publish(&Event::Reference(reference));
            } else if let Observation::Event(event) = &observation {
                self.publish(event);
                match event {
                    Event::Counted { context, tally, .. }
                        if tally.pages_read >= NOTABLE_UNCACHED_PAGES
                            && context.0 == context::UNCACHED =>
                    {
                        let note = self.blind_spots.uncached_reads();
                        self.publish_notes(note);
                    }
                    Event::Exit(_) => has_exits = true,
                    _ => {}
                }
            }
            self.advisors.observe(&observation, &self.profile);
            self.remembering
                .iter_mut()
                .for_each(|it| it.observe(&observation, self.tuning.as_mut()));
            if let Some(tuning) = &mut self.tuning {
                tuning.observe(
                    &observation,
                    &self.profile,
                    self.advisors.memory(),
                    &mut self.decoder,
                );
            }
        }
        self.seen = seen;
        if has_exits {
            self.check_alive();
        }
    }

    fn tick(&mut self) {
        self.last_tick = Instant::now();
        self.count_losses();
        self.budget.tick(&mut self.decoder).inspect(|&is_resting| self.advisors.rest(is_resting));
        self.advisors.tick(&mut self.decoder);
        self.advisors.pages_of_memory().inspect(|&pages| self.decoder.fit_files(pages));
        self.tuning.iter_mut().for_each(|it| it.tick(self.budget.sampling(), &mut self.decoder));
        // On a whole host, some process always has a file on tmpfs.
        if !matches!(self.subject, Subject::Host(_)) {
            let notes = self.blind_spots.survey(self.started.elapsed(), self.decoder.pids());
            self.publish_notes(notes);
        }
        self.publish_names();
        let is_overdue = self.last_sweep.elapsed() >= SWEEP_INTERVAL;
        if is_overdue {
            self.last_sweep = Instant::now();
            self.decoder.prune_mappings();
            if self.is_busy {
                resource_use::return_free_memory();
            }
        }
        if !std::mem::take(&mut self.is_busy) || is_overdue {
            self.decoder.reap(self.reaping > 0);
            self.reaping = self.reaping.saturating_sub(1);
            self.dispatch();
            self.check_alive();
        }
        if self.last_review.elapsed() >= REVIEW_INTERVAL {
            self.review_cgroups();
        }
        if self.remembering.as_ref().is_some_and(Remembering::is_save_due) {
            self.remember();
        }
        if self.last_status.elapsed() >= STATUS_INTERVAL {
            self.publish_status();
        }
        self.snapshots.send_if_due(&self.profile);
    }

    fn check_alive(&mut self) {
        if self.decoder.pids().next().is_none() && self.subject.ends_when_empty() {
            self.alive = None;
        }
    }

    fn count_losses(&mut self) {
        if self.decoder.count_losses() {
            self.advisors.note_lost_events();
            self.reaping = 2;
        }
    }

    fn fresh_snapshot(&mut self) -> Arc<Snapshot> {
        self.review_cgroups();
        self.count_losses();
        self.publish_names();
        self.publish_status();
        Arc::new(self.profile.snapshot())
    }

    fn publish(&mut self, event: &Event) {
        self.profile.apply(event);
        if let Some(recorder) = &mut self.recorder {
            recorder.record(event);
        }
    }

    fn record_journal(&mut self) {
        if let Some(recorder) = &mut self.recorder {
            self.advisors.journal().for_each(|event| recorder.record(&event));
        }
    }

    fn publish_notes(&mut self, notes: impl IntoIterator<Item = String>) {
        notes.into_iter().for_each(|note| self.publish(&Event::Note(note.into())));
    }

    fn publish_names(&mut self) {
        for event in self.decoder.namer().named() {
            self.publish(&event);
            if let Event::Context { id, .. } = event {
                self.advisors.note_named(id);
                self.tuning.iter_mut().for_each(|it| it.note_named(id));
            }
        }
    }

    /// Gives the state of each cgroup that has been used since it was last given.
    fn publish_cgroups(&mut self, even_unchanged: bool) {
        let news = self.profile.cgroups_in_use().filter_map(|(id, known)| {
            let (cache, memory) = self.advisors.cache_of(id)?;
            let state = CgroupState { cache, memory, sampling: self.budget.sampling_of(id) };
            (even_unchanged || known != Some(state)).then(|| CgroupEvent::State(id, state.into()))
        });
        Vec::from_iter(news).into_iter().for_each(|it| self.publish(&Event::Cgroup(it)));
    }

    fn review_cgroups(&mut self) {
        self.last_review = Instant::now();
        self.decoder.review_cgroups();
        self.dispatch();
    }

    fn publish_status(&mut self) {
        self.last_status = Instant::now();
        self.publish(&Event::Clock(self.started.elapsed()));
        if let Some(memory) = self.advisors.memory() {
            self.publish(&Event::Memory(memory));
        }
        self.publish_cgroups(true);
        self.publish(&Event::Health(Arc::new(self.health())));
        if std::mem::take(&mut self.has_news) {
            self.advisors
                .changed_statuses(self.profile.has_several_cgroups())
                .iter()
                .for_each(|event| self.publish(event));
        }
        let tuned = self.tuning.as_mut().map(Tuning::changed_statuses);
        tuned.iter().flatten().for_each(|event| self.publish(event));
        self.remembering.as_mut().and_then(Remembering::news).inspect(|event| self.publish(event));
        self.record_journal();
        if let Some(recorder) = &mut self.recorder {
            recorder.flush();
        }
    }

    fn health(&self) -> Health {
        self.budget.health(Health {
            advice_enabled: self.advisors.is_advising(),
            resident_bytes: resource_use::resident_bytes(),
            kernel_map_bytes: self.map_bytes,
            ..self.decoder.health()
        })
    }
}
