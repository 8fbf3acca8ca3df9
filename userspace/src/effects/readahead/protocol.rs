//! What ampd and its keeper say to each other, as lines of JSON, and the changes that both hold.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};
use std::time::Duration;

use ampd_policies::ProcessId;
use ampd_policies::tuner::Stream;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::setting::Handles;

/// Why readahead was not turned off, when there was nothing left to change.
pub const CLOSED: &str = "it no longer has the file open or mapped";

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    Off(Stream, Handles),
    On(Stream),
    /// Take over a change that an earlier keeper made.
    Adopt(Stream, Handles),
    Forked {
        parent: ProcessId,
        child: ProcessId,
    },
    Ended(ProcessId),
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Reply {
    /// This is about to be changed, or has been inherited.
    Claimed(Stream, Handles),
    /// The outcome of turning readahead off or on: the longest hold, or why it was not done.
    Done { stream: Stream, is_off: bool, outcome: Result<Duration, String> },
    /// All that can be undone for now has been.
    Finished,
}

pub fn send(mut out: impl Write, message: &impl Serialize) -> io::Result<()> {
    let line = serde_json::to_string(message)? + "\n";
    out.write_all(line.as_bytes()).and_then(|()| out.flush())
}

/// The messages, until the other side is gone.
pub fn receive<T: DeserializeOwned>(input: impl BufRead) -> impl Iterator<Item = T> {
    input.lines().map_while(|line| serde_json::from_str(&line.ok()?).ok())
}

/// Everything that may have been changed, and so must be changed back.
#[derive(Default)]
pub struct Changes(pub BTreeMap<Stream, Handles>);

impl Changes {
    pub fn add(&mut self, stream: Stream, mut handles: Handles) {
        if let Some(known) = self.0.remove(&stream) {
            handles.is_mapped |= known.is_mapped;
            handles.descriptors.extend(known.descriptors);
            handles.descriptors.sort_unstable();
            handles.descriptors.dedup();
        }
        self.0.insert(stream, handles);
    }

    /// What a new process has of its parent's changes.
    pub fn inherited(&self, parent: ProcessId, child: ProcessId) -> Vec<(Stream, Handles)> {
        let parents = self.0.iter().filter(|(stream, _)| stream.0 == parent);
        parents.map(|(&(_, file), it)| ((child, file), it.clone())).collect()
    }

    pub fn forget(&mut self, process: ProcessId) {
        self.0.retain(|stream, _| stream.0 != process);
    }
}
