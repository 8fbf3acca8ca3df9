//! A trace that can be read through once, or twice if need be, with a progress bar.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::Path;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::compression::{Input, decompress};
use super::format::{self, Format};
use super::{Notes, Sink, TraceOptions};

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
        let (head, input) = format::peek(input)?;
        let format = options.format.map_or_else(|| Format::detect(&head), Ok)?;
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
                super::read(&mut self.input, self.format, &self.options, sink)?;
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
        super::read(self.input, self.format, &self.options, sink)
    }

    /// Saves as it reads, so that a bad trace is refused before it can fill the disk.
    fn read_and_save(&mut self, sink: impl Sink) -> Result<Extent> {
        let mut copy = zstd::Encoder::new(tempfile::tempfile().context(CANNOT_SAVE)?, 1)?;
        let input = Tee { input: &mut self.input, copy: &mut copy };
        super::read(input, self.format, &self.options, sink)?;
        let mut file = copy.finish().context(CANNOT_SAVE)?;
        Ok(Extent { start: 0, length: file.stream_position()?, file })
    }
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
