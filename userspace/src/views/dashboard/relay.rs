//! The command's output: held in a file and shown in a pane while the dashboard has the screen,
//! then printed byte for byte.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, poll};

/// With more than this held, or a full disk, the dashboard closes and the output flows.
const MAX_HELD_BYTES: u64 = 256 << 20;
/// The pane shows this much of the end.
const TAIL_BYTES: usize = 32 << 10;
const READ_BYTES: usize = 64 << 10;

/// Dropping a relay that was released prints what is in the pipe.
#[derive(Clone)]
pub struct Relay(Arc<Mutex<State>>);

struct State {
    /// Closed once nobody reads our output, so that the command learns of it as it would alone.
    pipe: Option<File>,
    /// None once the output goes straight through.
    held: Option<Held>,
}

struct Held {
    file: File,
    length: u64,
    /// What the file had no room for. While there is any, the pipe is left alone.
    overflow: Vec<u8>,
    tail: VecDeque<u8>,
}

impl Relay {
    pub fn start(pipe: OwnedFd) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&pipe, true)?;
        let watched = pipe.try_clone()?;
        // /tmp is often in memory.
        let file = tempfile::tempfile_in("/var/tmp").or_else(|_| tempfile::tempfile())?;
        let held = Held { file, length: 0, overflow: Vec::new(), tail: VecDeque::new() };
        let state = Arc::new(Mutex::new(State { pipe: Some(pipe.into()), held: Some(held) }));
        let shared = Arc::clone(&state);
        std::thread::Builder::new().name("relay".into()).spawn(move || {
            loop {
                let _ = poll(&mut [PollFd::new(&watched, PollFlags::IN)], None);
                let mut state = shared.lock();
                if state.is_full() {
                    drop(state);
                    std::thread::sleep(std::time::Duration::from_millis(50));
                } else if state.pump().is_none() {
                    return;
                }
            }
        })?;
        Ok(Self(state))
    }

    /// The end of the output, if its length is no longer `known`, and that length.
    pub fn tail_since(&self, known: u64) -> Option<(Vec<u8>, u64)> {
        let state = self.0.lock();
        let held = state.held.as_ref().filter(|held| held.length != known)?;
        Some((held.tail.iter().copied().collect(), held.length))
    }

    pub fn is_full(&self) -> bool {
        self.0.lock().is_full()
    }

    /// Prints all the output so far, and lets the rest through.
    pub fn release(&self) {
        let mut state = self.0.lock();
        if let Some(held) = state.held.take() {
            let mut out = io::stdout().lock();
            let mut all = (&held.file).take(held.length).chain(&held.overflow[..]);
            let _ = io::copy(&mut all, &mut out).and_then(|_| out.flush());
        }
        state.drain();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let mut state = self.0.lock();
        if state.held.is_none() {
            state.drain();
        }
    }
}

impl State {
    fn is_full(&self) -> bool {
        self.held.as_ref().is_some_and(|held| !held.overflow.is_empty())
    }

    /// Moves what is in the pipe now, and no more: its writer may never stop.
    fn drain(&mut self) {
        let waiting = self.pipe.as_ref().and_then(|pipe| rustix::io::ioctl_fionread(pipe).ok());
        let mut left = waiting.unwrap_or(0) as usize;
        while left > 0
            && let Some(moved @ 1..) = self.pump()
        {
            left = left.saturating_sub(moved);
        }
    }

    /// Moves one read's worth, and says how much. None means that the pipe has ended.
    fn pump(&mut self) -> Option<usize> {
        let mut buffer = [0; READ_BYTES];
        let bytes = match self.pipe.as_ref()?.read(&mut buffer) {
            Ok(length @ 1..) => &buffer[..length],
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return Some(0);
            }
            _ => return None,
        };
        match &mut self.held {
            Some(held) => held.keep(bytes),
            None => {
                let mut out = io::stdout().lock();
                let written = out.write_all(bytes).and_then(|()| out.flush());
                if written.is_err_and(|error| error.kind() == ErrorKind::BrokenPipe) {
                    self.pipe = None;
                    return None;
                }
            }
        }
        Some(bytes.len())
    }
}

impl Held {
    fn keep(&mut self, bytes: &[u8]) {
        if self.length < MAX_HELD_BYTES && self.file.write_all_at(bytes, self.length).is_ok() {
            self.length += bytes.len() as u64;
        } else {
            self.overflow.extend(bytes);
        }
        self.tail.extend(bytes);
        self.tail.drain(..self.tail.len().saturating_sub(TAIL_BYTES));
    }
}
