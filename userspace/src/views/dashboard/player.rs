//! Plays a recording. The profile only moves forwards, so seeking back starts again from the top.

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::app::{Control, Mode, Playback};
use super::session::Source;
use crate::events::Event;
use crate::events::recording::Reader;
use crate::model::profile::{Profile, Snapshot};

/// Reading gives way to keys and drawing after this long.
const SLICE: Duration = Duration::from_millis(40);
const EVENTS_PER_CHECK: usize = 256;

pub struct Player {
    path: PathBuf,
    reader: Reader,
    profile: Profile,
    /// A clock reading beyond `position`, read and not yet applied.
    pending: Option<Duration>,
    /// The time that the screen should show.
    position: Duration,
    /// When `position` last moved by itself. None while paused.
    playing_since: Option<Instant>,
    is_behind: bool,
    has_ended: bool,
    damage: Option<anyhow::Error>,
    /// Found by another thread, since it takes reading the whole file.
    length: Arc<OnceLock<Duration>>,
}

impl Player {
    pub fn open(path: &Path) -> Result<Self> {
        let is_seekable = std::fs::metadata(path).map_or(true, |status| status.is_file());
        ensure!(is_seekable, "cannot replay {path:?}: it is not a regular file");
        let (reader, scout) = (Reader::open(path)?, Reader::open(path)?);
        let length = Arc::new(OnceLock::new());
        let found = Arc::clone(&length);
        std::thread::Builder::new().spawn(move || {
            let clocks = scout.flatten().filter_map(|event| match event {
                Event::Clock(time) => Some(time),
                _ => None,
            });
            found.set(clocks.max().unwrap_or_default())
        })?;
        Ok(Self {
            path: path.to_owned(),
            reader,
            profile: Profile::new(),
            pending: None,
            position: Duration::ZERO,
            playing_since: Some(Instant::now()),
            is_behind: true,
            has_ended: false,
            damage: None,
            length,
        })
    }

    /// Fails if damage was met, and otherwise says why the recording is short, if it is.
    pub fn finish(self) -> Result<Option<String>> {
        let outcome = self.damage.map_or_else(|| Ok(self.reader.warning().map(str::to_owned)), Err);
        outcome.with_context(|| format!("cannot read {:?}", self.path))
    }

    fn seek(&mut self, position: Duration) {
        self.position = position;
        self.is_behind = true;
        if position < self.profile.elapsed() {
            match Reader::open(&self.path) {
                Ok(reader) => {
                    (self.reader, self.profile) = (reader, Profile::new());
                    (self.pending, self.has_ended) = (None, false);
                }
                Err(error) => self.end(Some(error)),
            }
        }
    }

    /// Applies the next event, unless it comes after `position`.
    fn step(&mut self) -> bool {
        if self.has_ended {
            return false;
        }
        match self.pending.take().map(|time| Ok(Event::Clock(time))).or_else(|| self.reader.next())
        {
            Some(Ok(Event::Clock(time))) if time > self.position => self.pending = Some(time),
            Some(Ok(event)) => self.profile.apply(&event),
            Some(Err(error)) => self.end(Some(error)),
            None => self.end(None),
        }
        self.pending.is_none()
    }

    fn end(&mut self, damage: Option<anyhow::Error>) {
        let note = damage.as_ref().map(|error| format!("{error:#}"));
        if let Some(note) = note.as_deref().or(self.reader.warning()) {
            self.profile.apply(&Event::Note(note.into()));
        }
        self.damage = damage.or(self.damage.take());
        self.has_ended = true;
    }
}

impl Source for Player {
    fn poll(&mut self) -> Option<Arc<Snapshot>> {
        let now = Instant::now();
        if let Some(since) = self.playing_since.as_mut().map(|since| std::mem::replace(since, now))
            && !self.is_behind
        {
            self.position = self.position.saturating_add(now - since);
        } else if !self.is_behind {
            return None;
        }
        self.is_behind = true;
        while self.is_behind && now.elapsed() < SLICE {
            self.is_behind = (0..EVENTS_PER_CHECK).all(|_| self.step());
        }
        if self.has_ended {
            (self.position, self.playing_since) = (self.profile.elapsed(), None);
        }
        (!self.is_behind).then(|| Arc::new(self.profile.snapshot()))
    }

    fn control(&mut self, control: Control) {
        let moved = |seconds: i64| match Duration::from_secs(seconds.unsigned_abs()) {
            back if seconds < 0 => self.position.saturating_sub(back),
            forward => self.position.saturating_add(forward),
        };
        match control {
            Control::Pause if self.playing_since.is_some() => self.playing_since = None,
            Control::Pause => self.playing_since = Some(Instant::now()),
            Control::Step(seconds) => {
                self.seek(moved(seconds));
                self.playing_since = None;
            }
            Control::Seek(seconds) => self.seek(moved(seconds)),
            Control::SetAdvice(_) => {}
        }
    }

    fn mode(&self) -> Mode {
        let playback = match self.playing_since {
            _ if self.is_behind => Playback::Seeking,
            _ if self.has_ended => Playback::Ended,
            Some(_) => Playback::Playing,
            None => Playback::Paused,
        };
        let position = if self.is_behind { self.profile.elapsed() } else { self.position };
        Mode { playback, replay: Some((position, self.length.get().copied())) }
    }
}
