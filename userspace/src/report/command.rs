//! `ampd report`.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::Format;
use crate::event::Event;
use crate::output::ReportFile;
use crate::profile::{Profile, Snapshot};
use crate::recording::Reader;

#[derive(Debug, clap::Args)]
pub struct ReportArgs {
    /// A file made by --record
    recording: PathBuf,
    /// Write a report: .json, .csv, .txt, .html, .folded or .pb.gz [default: text on standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Vec<PathBuf>,
}

pub fn run(args: ReportArgs) -> Result<ExitCode> {
    let prepare = |path: &PathBuf| {
        ensure!(
            !is_same_file(path, &args.recording),
            "{path:?} is the recording; name another file"
        );
        Ok((Format::from_path(path)?, ReportFile::prepare(path)?))
    };
    let reports: Vec<_> = args.output.iter().map(prepare).collect::<Result<_>>()?;
    let snapshot =
        load(&args.recording).with_context(|| format!("cannot read {:?}", args.recording))?;
    for (format, file) in &reports {
        file.write(|out| super::write(*format, &snapshot, out))?;
    }
    if reports.is_empty() {
        let written = super::write(Format::Text, &snapshot, &mut io::stdout().lock());
        // A reader such as `head` may leave early.
        let is_closed = |error: &anyhow::Error| {
            error
                .downcast_ref()
                .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
        };
        written.or_else(|error| if is_closed(&error) { Ok(()) } else { Err(error) })?;
    }
    Ok(ExitCode::SUCCESS)
}

fn load(path: &Path) -> Result<Snapshot> {
    let file = File::open(path)?;
    let style = ProgressStyle::with_template("reading {wide_bar} {percent}%")?;
    let progress = ProgressBar::new(file.metadata()?.len())
        .with_style(style)
        .with_finish(ProgressFinish::AndClear);
    let mut reader = Reader::new(progress.wrap_read(file))?;
    let mut profile = Profile::new();
    for event in &mut reader {
        profile.apply(&event?);
    }
    progress.finish_and_clear();
    if let Some(warning) = reader.warning() {
        let _ = writeln!(io::stderr(), "ampd: warning: {warning}");
        profile.apply(&Event::Note(warning.into()));
    }
    Ok(profile.snapshot())
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path| fs::metadata(path).map(|status| (status.dev(), status.ino())).ok();
    identity(a).is_some_and(|a| Some(a) == identity(b))
}
