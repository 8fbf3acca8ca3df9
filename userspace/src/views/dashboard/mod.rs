//! The dashboard, live and over a recording.
//!
//! `app` holds what is on screen and reads keys; it does no I/O. `session` runs it on a terminal
//! against a source of snapshots.

mod app;
mod columns;
mod detail;
mod filter;
mod header;
mod pages;
mod player;
mod relay;
mod screen;
mod session;
mod table;
mod terminal;
#[cfg(test)]
mod tests;
mod widgets;

use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};

use self::app::{Control, Mode, Playback};
use self::player::Player;
use self::relay::Relay;
use self::session::{Ending, Session, Source};
use self::terminal::Tty;
use crate::model::profile::{Grouping, Snapshot};
use crate::support::say;

/// What the user asks of the live loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    Quit,
    SetAdvice(bool),
}

/// The live dashboard, on a thread of its own. Dropping it restores the terminal too.
pub struct Dashboard {
    thread: Option<JoinHandle<()>>,
    stop: Arc<AtomicBool>,
    relay: Option<Relay>,
}

/// The command's output, on its way to standard output. Dropping this prints what is still in the
/// pipe, so keep it until the command has ended.
#[must_use]
pub struct Forwarding {
    _relay: Option<Relay>,
}

impl Dashboard {
    /// Takes over the terminal. `command_output` is read into a pane, and printed at the end.
    pub fn start(
        mut snapshots: watch::Receiver<Arc<Snapshot>>,
        requests: mpsc::UnboundedSender<Request>,
        command_output: Option<OwnedFd>,
        only_observes: bool,
        grouping: Grouping,
    ) -> Result<Self> {
        let relay = command_output.map(Relay::start).transpose();
        let relay = relay.context("cannot hold the command's output")?;
        let session =
            Session::new(Tty::open("use --plain")?, relay.clone(), only_observes, grouping);
        let stop = Arc::new(AtomicBool::new(false));
        snapshots.mark_changed();
        let (stopped, output) = (Arc::clone(&stop), relay.clone());
        let thread = thread::Builder::new().name("dashboard".into()).spawn(move || {
            let mut live = Live { snapshots, requests, paused: false, quit_when_dropped: true };
            let ending = session.run(&mut live, &stopped);
            output.iter().for_each(Relay::release);
            live.quit_when_dropped = !matches!(ending, Ok(Ending::Stopped | Ending::OutputFull));
            let why = match ending {
                Ok(Ending::Quit | Ending::Stopped) => return,
                Ok(Ending::OutputFull) => "it can hold no more of the command's output".into(),
                Err(error) => format!("{error:#}"),
            };
            say(format_args!("the dashboard has closed: {why}"));
        });
        Ok(Self { thread: Some(thread.context("cannot start the dashboard")?), stop, relay })
    }

    /// Restores the terminal, then prints the command's output so far and forwards the rest.
    pub fn stop(self) -> Forwarding {
        Forwarding { _relay: self.relay.clone() }
    }
}

impl Drop for Dashboard {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        // A panic there has been reported, and has restored the terminal.
        let _ = self.thread.take().map(JoinHandle::join);
        self.relay.iter().for_each(Relay::release);
    }
}

struct Live {
    snapshots: watch::Receiver<Arc<Snapshot>>,
    requests: mpsc::UnboundedSender<Request>,
    paused: bool,
    /// So that even a panic ends tracing, and the reports get written.
    quit_when_dropped: bool,
}

impl Source for Live {
    fn poll(&mut self) -> Option<Arc<Snapshot>> {
        let is_new = !self.paused && self.snapshots.has_changed().unwrap_or(false);
        is_new.then(|| Arc::clone(&self.snapshots.borrow_and_update()))
    }

    fn control(&mut self, control: Control) {
        match control {
            Control::Pause => self.paused = !self.paused,
            Control::SetAdvice(on) => {
                self.paused = false;
                let _ = self.requests.send(Request::SetAdvice(on));
            }
            Control::Step(_) | Control::Seek(_) => {}
        }
    }

    fn mode(&self) -> Mode {
        let playback = if self.paused { Playback::Paused } else { Playback::Playing };
        Mode { playback, replay: None }
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        if self.quit_when_dropped {
            let _ = self.requests.send(Request::Quit);
        }
    }
}

/// Shows a recording until the user quits.
pub fn replay(recording: &Path) -> Result<()> {
    let mut player = Player::open(recording)?;
    let stop = terminal::stop_on_signals()?;
    Session::new(Tty::open("use `ampd report`")?, None, false, Grouping::Stack)
        .run(&mut player, &stop)?;
    if let Some(warning) = player.finish()? {
        say(format_args!("warning: {warning}"));
    }
    Ok(())
}
