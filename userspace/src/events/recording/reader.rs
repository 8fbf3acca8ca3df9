//! Reading a recording, one event at a time.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use ampd_policies::Reference;
use anyhow::{Context, Result, ensure};

use super::chunk::Unpacker;
use super::earlier;
use super::fields::Input;
use super::records::{Ending, Record};
use crate::events::{Event, Health};

/// The events of a recording. Damage yields one error, after every event before it.
///
/// Events that the recorder had to leave out are added to [`Health::events_lost`].
pub struct Reader<R = File> {
    chunks: Unpacker<R>,
    /// The records of the current chunk, how many of their bytes are left, and the last reference.
    records: Vec<u8>,
    left: usize,
    previous: Reference,
    /// Where the current chunk starts.
    chunk_offset: u64,
    /// The last health as recorded.
    health: Arc<Health>,
    left_out: u64,
    finished: bool,
    warning: Option<String>,
    /// After the last event: whether the file ends before the recording did.
    pub is_cut_short: bool,
}

impl Reader {
    /// Opens a recording. The error names the file.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || Self::new(File::open(path)?);
        open().with_context(|| format!("cannot read {path:?}"))
    }
}

impl<R: Read> Reader<R> {
    /// Reads a recording from any source, which needs no buffering.
    pub fn new(input: R) -> Result<Self> {
        Ok(Self {
            chunks: Unpacker::new(input)?,
            records: Vec::new(),
            left: 0,
            previous: Reference::default(),
            chunk_offset: 0,
            health: Arc::default(),
            left_out: 0,
            finished: false,
            warning: None,
            is_cut_short: false,
        })
    }

    /// After the last event: why the recording stops before the capture did, if it does.
    pub fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }

    /// How many events the recorder has had to leave out so far.
    pub fn left_out(&self) -> u64 {
        self.left_out
    }

    fn next_record(&mut self) -> Result<Option<Record>> {
        while self.left == 0 {
            self.chunk_offset = self.chunks.offset;
            if !self.chunks.unpack(&mut self.records)? {
                let length = self.chunks.offset;
                self.is_cut_short = true;
                self.warning = Some(format!(
                    "the recording is cut short at byte {length}; its whole chunks were read"
                ));
                return Ok(None);
            }
            (self.left, self.previous) = (self.records.len(), Reference::default());
        }
        let rest = &self.records[self.records.len() - self.left..];
        let has_lengths = self.chunks.version > earlier::LAST_VERSION;
        let mut input = Input { rest, previous: &mut self.previous, has_lengths };
        let record = if has_lengths { Record::read(&mut input) } else { earlier::read(&mut input) };
        self.left = input.rest.len();
        record.context("a record is malformed").map(Some)
    }

    fn read(&mut self) -> Result<Option<Event>> {
        loop {
            match self.next_record()? {
                Some(Record::Event(Event::Health(health))) => break self.health = health,
                Some(Record::Event(event)) => return Ok(Some(event)),
                Some(Record::Lost(events)) => {
                    break self.left_out = self.left_out.saturating_add(events);
                }
                Some(Record::End(ending)) => return self.end(ending).map(|()| None),
                Some(Record::Unknown) => {}
                None => return Ok(None),
            }
        }
        let events_lost = self.health.events_lost.saturating_add(self.left_out);
        Ok(Some(Event::Health(Health { events_lost, ..Health::clone(&self.health) }.into())))
    }

    fn end(&mut self, ending: Ending) -> Result<()> {
        ensure!(self.left == 0 && self.chunks.is_exhausted()?, "data follows its end");
        let cause = match ending {
            Ending::Complete => return Ok(()),
            Ending::SizeCap => "it reached its size cap",
            Ending::WriteFailed => "it could not be written",
        };
        self.warning = Some(format!("the recording stops before the capture did: {cause}"));
        Ok(())
    }
}

impl<R: Read> Iterator for Reader<R> {
    type Item = Result<Event>;

    fn next(&mut self) -> Option<Result<Event>> {
        if self.finished {
            return None;
        }
        let event = self.read();
        self.finished = !matches!(event, Ok(Some(_)));
        let offset = self.chunk_offset;
        let damaged = || {
            format!(
                "the recording is damaged after byte {offset} (`head -c {offset}` saves that much)"
            )
        };
        event.with_context(damaged).transpose()
    }
}
