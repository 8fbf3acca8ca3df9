//! The loop that joins a terminal, a source of snapshots and the app. Slow work runs beside it.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use ratatui::crossterm::event::{Event, KeyEventKind};

use super::app::{Action, App, Control, Mode, Playback, Tab};
use super::relay::Relay;
use super::terminal::Tty;
use crate::events::CgroupId;
use crate::model::profile::{Grouping, Snapshot, Tables};
use crate::model::what_if::WhatIf;
use crate::support::output::ReportFile;
use crate::support::text;
use crate::views::report::{self, Format, Presentation};

const TICK: Duration = Duration::from_millis(150);
/// Predictions rest for at least this long, and for this many times what the last one took.
const PREDICTION_REST: Duration = Duration::from_secs(2);
const PREDICTION_REST_FACTOR: u32 = 20;

pub trait Source {
    /// A new snapshot, if there is one. It must return within a frame or two.
    fn poll(&mut self) -> Option<Arc<Snapshot>>;
    fn control(&mut self, control: Control);
    fn mode(&self) -> Mode;
}

pub enum Ending {
    Quit,
    Stopped,
    OutputFull,
}

pub struct Session {
    tty: Tty,
    app: App,
    relay: Option<Relay>,
    output_length: u64,
    export: Option<JoinHandle<String>>,
    predictor: Predictor,
}

impl Session {
    pub fn new(tty: Tty, relay: Option<Relay>, only_observes: bool, grouping: Grouping) -> Self {
        let mut app = App::default();
        app.grouping = grouping;
        (app.output, app.only_observes) = (relay.is_some().then(Vec::new), only_observes);
        Self { tty, app, relay, output_length: 0, export: None, predictor: Predictor::default() }
    }

    /// Runs until the user quits or `stop` is set, and restores the terminal.
    pub fn run(mut self, source: &mut dyn Source, stop: &AtomicBool) -> Result<Ending> {
        let ending = self.interact(source, stop);
        drop(self.tty);
        // An export that is under way gets finished.
        let _ = self.export.map(JoinHandle::join);
        ending
    }

    fn interact(&mut self, source: &mut dyn Source, stop: &AtomicBool) -> Result<Ending> {
        let mut is_stale = true;
        while !stop.load(Ordering::Relaxed) {
            if self.relay.as_ref().is_some_and(Relay::is_full) {
                return Ok(Ending::OutputFull);
            }
            if self.update(source) || is_stale {
                self.tty.draw(|frame| self.app.draw(frame))?;
            }
            let is_seeking = self.app.mode.playback == Playback::Seeking;
            let event = self.tty.event(if is_seeking { Duration::ZERO } else { TICK })?;
            is_stale = event.is_some();
            if let Some(Event::Key(key)) = event
                && key.kind != KeyEventKind::Release
            {
                match self.app.press(key) {
                    Some(Action::Quit) => return Ok(Ending::Quit),
                    Some(Action::Control(control)) => source.control(control),
                    Some(Action::Export(path)) => self.start_export(path),
                    None => {}
                }
            }
        }
        Ok(Ending::Stopped)
    }

    /// Gives the app whatever is new, and says whether anything was.
    fn update(&mut self, source: &mut dyn Source) -> bool {
        let mut changed = source.poll().map(|snapshot| self.app.show(snapshot)).is_some();
        changed |= std::mem::replace(&mut self.app.mode, source.mode()) != self.app.mode;
        if let Some((tail, length)) =
            self.relay.as_ref().and_then(|relay| relay.tail_since(self.output_length))
        {
            (self.app.output, self.output_length) = (Some(tail), length);
            changed = true;
        }
        if let Some(export) = self.export.take_if(|export| export.is_finished()) {
            self.app.message = export.join().ok();
            changed = true;
        }
        changed | self.predictor.update(&mut self.app)
    }

    fn start_export(&mut self, path: PathBuf) {
        if self.export.is_some() {
            self.app.message = Some("The last export is still being written.".into());
            return;
        }
        let snapshot = Arc::clone(&self.app.snapshot);
        let how = Presentation { group_by: self.app.grouping, ..Presentation::default() };
        let name = text::safe(path.as_os_str().as_encoded_bytes());
        self.app.message = Some(format!("Writing {name}"));
        self.export = Some(thread::spawn(move || {
            let written = Format::from_path(&path).and_then(|format| {
                ReportFile::prepare(&path)?
                    .write(|out| report::write(format, how, snapshot.by_stack(), out))
            });
            written
                .map_or_else(|error| text::safe(format!("{error:#}")), |()| format!("Wrote {name}"))
        }));
    }
}

/// Keeps the app's what-if prediction fresh, at a small share of one core.
#[derive(Default)]
struct Predictor {
    running: Option<JoinHandle<(Option<WhatIf>, Duration)>>,
    rest_until: Option<Instant>,
    /// What the last prediction was of.
    tables: Arc<Tables>,
    limit: Option<u64>,
    cgroup: Option<CgroupId>,
    has_curve: bool,
}

impl Predictor {
    fn update(&mut self, app: &mut App) -> bool {
        if let Some(finished) = self.running.take_if(|running| running.is_finished()) {
            let (what_if, took) = finished.join().unwrap_or_default();
            self.rest_until =
                Some(Instant::now() + PREDICTION_REST.max(took * PREDICTION_REST_FACTOR));
            app.what_if = what_if.filter(|_| self.cgroup == app.opened_id());
            return true;
        }
        let snapshot = Arc::clone(&app.snapshot);
        let limit = snapshot.busy_memory.map(|memory| memory.limit);
        let is_old = !Arc::ptr_eq(&self.tables, &snapshot.tables) || self.limit != limit;
        let is_rested = matches!(app.mode.playback, Playback::Paused | Playback::Ended)
            || self.rest_until.is_none_or(|until| until <= Instant::now());
        let (cgroup, wants_curve) = (app.opened_id(), app.tab == Tab::WhatIf);
        let is_due =
            (is_old && is_rested) || cgroup != self.cgroup || (wants_curve && !self.has_curve);
        if self.running.is_none() && is_due && app.mode.playback != Playback::Seeking {
            (self.tables, self.limit, self.cgroup) = (Arc::clone(&snapshot.tables), limit, cgroup);
            self.has_curve = wants_curve;
            let predict = if self.has_curve { WhatIf::with_curve } else { WhatIf::brief };
            let start = Instant::now();
            self.running = Some(thread::spawn(move || (predict(&snapshot), start.elapsed())));
        }
        false
    }
}
