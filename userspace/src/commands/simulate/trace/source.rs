//! A trace that can be read through once, or twice if need be, with a progress bar.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::compression::{Input, decompress, peek};
use super::format::Format;
use super::options::TraceOptions;
use super::sink::{MAX_BLOCKS_AT_ONCE, Sink};
use super::{binary, text};
use crate::events::Event;
use crate::events::recording::Reader;

pub struct Source {
    format: Format,
    options: TraceOptions,
    /// Decompressed, and at its start.
    input: Input,
    /// Where `input` comes from, unless that is a pipe.
    file: Option<Extent>,
    progress: ProgressBar,
}

/// The part of a file that is the trace. A recording may grow between two readings.
struct Extent {
    file: File,
    start: u64,
    length: u64,
}

impl Source {
    pub fn open(path: &Path, options: &TraceOptions) -> Result<Self> {
        let mut file = if path == Path::new("-") {
            io::stdin().as_fd().try_clone_to_owned()?.into()
        } else {
            File::open(path)?
        };
        let progress = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
        progress.set_style(ProgressStyle::with_template("{msg} {spinner} {bytes}")?);
        let metadata = file.metadata()?;
        let (input, file) = if metadata.is_file() && metadata.len() > 0 {
            let start = file.stream_position()?;
            let extent = Extent { file, start, length: metadata.len().saturating_sub(start) };
            (extent.rewound(&progress)?, Some(extent))
        } else {
            (decompress(progress.wrap_read(file))?, None)
        };
        let (head, input) = peek(input, 24)?;
        let format = options.format.unwrap_or_else(|| Format::of(path, &head));
        Ok(Self { format, options: options.clone(), input: Box::new(input), file, progress })
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// Reads the trace and returns to its start. A pipe is first saved to a temporary file.
    pub fn preview(&mut self, sink: impl Sink) -> Result<()> {
        self.progress.set_message("surveying");
        let extent = match self.file.take() {
            Some(extent) => {
                read(&mut self.input, self.format, &self.options, sink)?;
                extent
            }
            None => self.read_and_save(sink)?,
        };
        self.input = extent.rewound(&self.progress)?;
        self.file = Some(extent);
        Ok(())
    }

    pub fn read(self, sink: impl Sink) -> Result<Notes> {
        self.progress.set_message("simulating");
        read(self.input, self.format, &self.options, sink)
    }

    /// Saves as it reads, so that a bad trace is refused before it can fill the disk.
    fn read_and_save(&mut self, sink: impl Sink) -> Result<Extent> {
        let mut copy = zstd::Encoder::new(tempfile::tempfile().context(CANNOT_SAVE)?, 1)?;
        let input = Tee { input: &mut self.input, copy: &mut copy };
        read(input, self.format, &self.options, sink)?;
        let mut file = copy.finish().context(CANNOT_SAVE)?;
        Ok(Extent { start: 0, length: file.stream_position()?, file })
    }
}

/// What a reader learned besides the references.
#[derive(Debug, Default)]
pub struct Notes {
    pub warnings: Vec<String>,
    /// The pages that came from disk, if the trace is a recording.
    pub pages_read: Option<u64>,
}

pub fn read(
    input: impl Read,
    format: Format,
    options: &TraceOptions,
    sink: impl Sink,
) -> Result<Notes> {
    use Format::*;
    if matches!(format, Recording | OracleGeneral | U32le | U64le) {
        options.ensure_none_for_tables()?;
    }
    let has_both = format.columns().is_some() && !options.columns.is_empty();
    ensure!(!has_both, "this --format has its own columns; leave out --columns");
    let mut notes = Notes::default();
    match format {
        Recording => return read_recording(input, sink),
        Text | Msr | Spc | Arc | Tencent => notes.warnings = text::read(input, options, sink)?,
        U32le => binary::read::<4>(input, 0..4, sink)?,
        U64le => binary::read::<8>(input, 0..8, sink)?,
        // The other fields are a time, a size and the next access, which `opt` works out for itself.
        OracleGeneral => binary::read::<24>(input, 4..12, sink)?,
    }
    Ok(notes)
}

fn read_recording(input: impl Read, mut sink: impl Sink) -> Result<Notes> {
    let mut reader = Reader::new(input)?;
    let (mut pages_read, mut events_lost) = (0, 0);
    for event in &mut reader {
        match event? {
            Event::Reference(reference) => {
                let pages = reference.range.pages;
                ensure!(
                    pages <= MAX_BLOCKS_AT_ONCE,
                    "a reference spans {pages} pages, over the limit"
                );
                sink(&reference)?;
            }
            Event::Counted { tally, .. } => {
                pages_read = tally.pages_read.saturating_add(pages_read)
            }
            Event::Health(health) => events_lost = health.events_lost,
            _ => {}
        }
    }
    let mut warnings = Vec::from_iter(reader.warning().map(String::from));
    if events_lost > 0 {
        warnings.push(format!("{events_lost} events were lost while recording, so counts are low"));
    }
    Ok(Notes { warnings, pages_read: Some(pages_read) })
}

const CANNOT_SAVE: &str = "cannot save it for a second reading; set TMPDIR, or name a file";

impl Extent {
    fn rewound(&self, progress: &ProgressBar) -> Result<Input> {
        let mut file = self.file.try_clone()?;
        file.seek(io::SeekFrom::Start(self.start))?;
        progress.set_style(ProgressStyle::with_template("{msg} {wide_bar} {percent}% {eta}")?);
        progress.set_length(self.length);
        progress.reset();
        Ok(decompress(progress.wrap_read(file.take(self.length)))?)
    }
}

struct Tee<R, W> {
    input: R,
    copy: W,
}

impl<R: Read, W: io::Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        let saved = self.copy.write_all(&buffer[..count]);
        saved.map_err(|error| io::Error::other(format!("{CANNOT_SAVE}: {error}")))?;
        Ok(count)
    }
}
