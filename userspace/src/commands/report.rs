//! `ampd report`.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::events::Event;
use crate::events::recording::Reader;
use crate::model::profile::{Profile, Snapshot};
use crate::views::report::{self, Destination, Format, Presentation};

#[derive(Debug, clap::Args)]
pub struct ReportArgs {
    /// A file made by --record
    recording: PathBuf,
    /// Write a report: .json .csv .txt .html .folded or .pprof [default: standard output]
    #[arg(short, long, value_name = "FILE", alias = "report")]
    output: Vec<PathBuf>,
    /// The format for standard output, or for a name without one of those endings [default: text]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    #[command(flatten)]
    presentation: Presentation,
}

pub fn run(args: ReportArgs) -> Result<ExitCode> {
    let format = args.format.or(args.output.is_empty().then_some(Format::Text));
    let reports =
        Destination::prepare_all(&args.output, format, &[(&args.recording, "the recording")])?;
    let load = || load(File::open(&args.recording)?);
    let (snapshot, _) = load().with_context(|| format!("cannot read {:?}", args.recording))?;
    Ok(write_all(&reports, |format, out| report::write(format, args.presentation, &snapshot, out)))
}

/// Writes each that can be written, and says what went wrong with the others.
pub(super) fn write_all(
    reports: &[Destination],
    fill: impl Fn(Format, &mut dyn Write) -> Result<()>,
) -> ExitCode {
    let errors: Vec<_> = reports.iter().filter_map(|it| it.write(&fill).err()).collect();
    errors.iter().for_each(crate::support::complain);
    if errors.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// The profile at the end of a recording, and whether that has been cut short.
pub(super) fn load(file: File) -> Result<(Snapshot, bool)> {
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
    Ok((profile.snapshot(), reader.is_cut_short))
}
