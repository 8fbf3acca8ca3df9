//! `ampd replay`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use ampd_policies::PageRange;
use ampd_policies::advisor::Advice;
use anyhow::{Context, Result, ensure};

use crate::advice::{Difference, Replay};
use crate::events::Event;
use crate::events::recording::Reader;
use crate::model::profile::Profile;
use crate::support::{say, text};
use crate::views::dashboard;

#[derive(Debug, clap::Args)]
pub struct ReplayArgs {
    /// A file made by --record
    recording: PathBuf,
    /// Print the advisor's recorded decisions, and say if this version's would differ
    #[arg(long)]
    advice: bool,
}

pub fn run(ReplayArgs { recording, advice }: ReplayArgs) -> Result<ExitCode> {
    match advice {
        true => show_advice(&recording)?,
        false => dashboard::replay(&recording)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn show_advice(path: &Path) -> Result<()> {
    let (mut reader, mut replay, mut profile) =
        (Reader::open(path)?, Replay::default(), Profile::new());
    let mut output = BufWriter::new(io::stdout().lock());
    for event in &mut reader {
        let event = event.with_context(|| format!("cannot read {path:?}"))?;
        profile.apply(&event);
        let Event::Journal { cache, entry } = event else { continue };
        let Some(advice) = replay.apply(cache, entry) else { continue };
        let (verb, PageRange { first, pages, .. }, file) = parts(advice, &profile);
        let seconds = profile.elapsed().as_secs_f64();
        if !is_printed(writeln!(output, "{seconds:.3}\t{verb}\t{first}\t{pages}\t{file}"))? {
            return Ok(());
        }
    }
    is_printed(output.flush())?;
    match reader.warning() {
        Some(warning) => say(format_args!("warning: {warning}")),
        None => replay.finish(),
    }
    if let events @ 1.. = reader.left_out() {
        say(format_args!(
            "warning: the recording lacks {events} events, as its disk was too slow, so decisions \
             may be missing or differ"
        ));
    }
    ensure!(
        replay.inputs > 0,
        "{path:?} holds no advice: it was made with --observe or by an older ampd, or ends too soon"
    );
    let _ = writeln!(io::stderr(), "{}", verdict(&replay, &profile));
    Ok(())
}

/// False if the reader has left early, as `head` does.
fn is_printed(written: io::Result<()>) -> Result<bool> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot print the decisions"),
    }
}

fn verdict(replay: &Replay, profile: &Profile) -> String {
    let counts = format!("{} decisions from {} inputs", replay.decisions, replay.inputs);
    let Some(Difference { after, recorded, replayed }) = replay.difference else {
        return format!("{counts}, all as recorded.");
    };
    let [recorded, replayed] = [recorded, replayed].map(|advice| {
        let Some((verb, range, file)) = advice.map(|it| parts(it, profile)) else {
            return "do nothing".into();
        };
        format!("{verb} {} pages from page {} of {file}", range.pages, range.first)
    });
    format!(
        "{counts} were recorded. This ampd's decisions differ from number {} on: it would \
         {replayed}, where the recorded choice was to {recorded}.",
        after + 1
    )
}

/// What is to be done, to which pages, of which file.
fn parts(advice: Advice, profile: &Profile) -> (&'static str, PageRange, String) {
    let verb = match advice {
        Advice::Drop { .. } => "drop",
        Advice::Prefetch(_) => "prefetch",
    };
    let path = profile.file_path(advice.range().file);
    (verb, advice.range(), path.map_or(text::UNKNOWN.into(), |path| text::safe(&*path)))
}
