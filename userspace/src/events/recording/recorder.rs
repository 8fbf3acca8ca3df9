//! Writing a recording beside live capture, without ever making capture wait for the disk.

use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::thread::{self, JoinHandle};
use std::{fmt, mem};

use anyhow::{Context, Result, ensure};

use super::chunk::{self, MAX_RECORD_BYTES, Packer};
use super::fields::Output;
use super::records::{Ending, Record};
use crate::events::Event;

/// A batch of this size is handed to the writing thread.
const BATCH_BYTES: usize = 256 << 10;
/// The most batches that wait for the disk.
const QUEUE_BATCHES: usize = 32;
/// Room kept in a batch for a count of losses, and under the size cap for the last chunk.
const RESERVE_BYTES: usize = 64;

/// How a recording ended.
#[derive(Debug)]
pub struct Outcome {
    /// The size of the file, all of which is valid.
    pub bytes: u64,
    /// Events left out because the disk fell behind.
    pub events_lost: u64,
    pub stopped_early: Option<Stop>,
}

/// Why a recording stopped before the capture did.
#[derive(Debug)]
pub enum Stop {
    SizeCap,
    /// A full disk, for one.
    WriteFailed(io::Error),
}

impl fmt::Display for Stop {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::SizeCap => write!(formatter, "it reached its size cap"),
            Self::WriteFailed(error) => write!(formatter, "it could not be written: {error}"),
        }
    }
}

/// Takes events from capture. A thread of its own compresses and writes them.
pub struct Recorder {
    batch: Output,
    queue: SyncSender<Vec<u8>>,
    spare_buffers: Receiver<Vec<u8>>,
    writer: JoinHandle<(u64, Option<Stop>)>,
    /// Losses that no batch has told of yet.
    unreported: u64,
    events_lost: u64,
    stopped: bool,
}

impl Recorder {
    pub const MIN_SIZE_CAP: u64 = 4096;

    /// Starts a recording in an empty file, which will not grow past `max_bytes`.
    pub fn start(file: File, max_bytes: Option<u64>) -> Result<Self> {
        let max_bytes = max_bytes.unwrap_or(u64::MAX);
        ensure!(max_bytes >= Self::MIN_SIZE_CAP, "a recording's size cap must be at least 4K");
        let (queue, batches) = mpsc::sync_channel(QUEUE_BATCHES);
        let (recycle, spare_buffers) = mpsc::sync_channel(2);
        let writer = Writer { file, packer: Packer::new()?, chunks: 0, bytes: 0, max_bytes };
        let writer = thread::Builder::new()
            .name("recorder".into())
            .spawn(move || writer.run(batches, &recycle))
            .context("cannot start the recorder's thread")?;
        let batch = Output::reusing(new_buffer());
        Ok(Self {
            batch,
            queue,
            spare_buffers,
            writer,
            unreported: 0,
            events_lost: 0,
            stopped: false,
        })
    }

    /// Adds an event, or counts it as lost if the disk is too far behind.
    pub fn record(&mut self, event: &Event) {
        if let Event::Begun(reference) = *event {
            return self.record(&Event::Reference(reference));
        }
        if self.batch.bytes.len() >= BATCH_BYTES {
            self.flush();
        }
        if self.stopped {
            return;
        }
        // Later events depend on descriptions, so those may overfill the batch.
        let length = self.batch.bytes.len();
        let plentiful = matches!(
            event,
            Event::Reference(_)
                | Event::Counted { .. }
                | Event::Inserted(_)
                | Event::Clock(_)
                | Event::Journal { .. }
        );
        if length < BATCH_BYTES || !plentiful {
            self.batch.record(event);
            if self.batch.bytes.len() + RESERVE_BYTES <= MAX_RECORD_BYTES {
                return;
            }
            self.batch.bytes.truncate(length);
        }
        self.unreported += 1;
        self.events_lost += 1;
    }

    /// Hands what has been recorded to the writing thread, without waiting.
    pub fn flush(&mut self) {
        if self.batch.bytes.is_empty() {
            return;
        }
        match self.queue.try_send(mem::take(&mut self.batch.bytes)) {
            Ok(()) => {
                let buffer = self.spare_buffers.try_recv().unwrap_or_else(|_| new_buffer());
                self.batch = Output::reusing(buffer);
                self.report_losses();
            }
            Err(TrySendError::Full(bytes)) => self.batch.bytes = bytes,
            Err(TrySendError::Disconnected(_)) => self.stopped = true,
        }
    }

    /// Writes the rest and waits for the disk.
    pub fn finish(mut self) -> Outcome {
        self.report_losses();
        // If the writer has gone, it says why below.
        let _ = self.queue.send(self.batch.bytes);
        drop(self.queue);
        let (bytes, stopped_early) = self.writer.join().unwrap_or_else(|_| {
            (0, Some(Stop::WriteFailed(io::Error::other("the recorder's thread panicked"))))
        });
        Outcome { bytes, events_lost: self.events_lost, stopped_early }
    }

    fn report_losses(&mut self) {
        if self.unreported > 0 {
            self.batch.record(&Record::Lost(mem::take(&mut self.unreported)));
        }
    }
}

fn new_buffer() -> Vec<u8> {
    Vec::with_capacity(BATCH_BYTES + RESERVE_BYTES)
}

struct Writer {
    file: File,
    packer: Packer,
    chunks: u32,
    /// The length of the header and the whole chunks.
    bytes: u64,
    max_bytes: u64,
}

impl Writer {
    fn run(
        mut self,
        batches: Receiver<Vec<u8>>,
        recycle: &SyncSender<Vec<u8>>,
    ) -> (u64, Option<Stop>) {
        if let Err(stop) = self.append(&chunk::file_header()) {
            return (0, Some(stop));
        }
        let mut batches = batches.into_iter().filter(|batch| !batch.is_empty());
        let written = batches.try_for_each(|batch| {
            self.write_chunk(&batch, RESERVE_BYTES)?;
            let _ = recycle.try_send(batch);
            Ok(())
        });
        drop(batches);
        let mut last = Output::default();
        last.record(&Record::End(match written {
            Ok(()) => Ending::Complete,
            Err(Stop::SizeCap) => Ending::SizeCap,
            Err(Stop::WriteFailed(_)) => Ending::WriteFailed,
        }));
        let ended = self.write_chunk(&last.bytes, 0);
        (self.bytes, written.and(ended).and(self.sync()).err())
    }

    fn write_chunk(&mut self, records: &[u8], reserve: usize) -> Result<(), Stop> {
        let chunk = self.packer.pack(self.chunks, records).map_err(Stop::WriteFailed)?;
        if self.bytes + (chunk.len() + reserve) as u64 > self.max_bytes {
            return Err(Stop::SizeCap);
        }
        self.append(&chunk)?;
        self.chunks = self.chunks.wrapping_add(1);
        Ok(())
    }

    fn append(&mut self, bytes: &[u8]) -> Result<(), Stop> {
        if let Err(error) = self.file.write_all(bytes) {
            // Take back the part that was written. If that fails too, write no more after it.
            let rewound = self.file.seek(SeekFrom::Start(self.bytes));
            if rewound.and_then(|length| self.file.set_len(length)).is_err() {
                self.max_bytes = 0;
            }
            return Err(Stop::WriteFailed(error));
        }
        self.bytes += bytes.len() as u64;
        Ok(())
    }

    /// Some file systems report a full disk only now. A pipe cannot be synced.
    fn sync(&self) -> Result<(), Stop> {
        match self.file.sync_data() {
            Err(error) if error.kind() != io::ErrorKind::InvalidInput => {
                Err(Stop::WriteFailed(error))
            }
            _ => Ok(()),
        }
    }
}
