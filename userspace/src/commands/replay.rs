//! `ampd replay`.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use ampd_policies::advisor::Advice;
use anyhow::{Context, Result, ensure};

use crate::advice::Replay;
use crate::events::recording::Reader;
use crate::model::profile::Profile;
use crate::support::text;
use crate::views::dashboard;

#[derive(Debug, clap::Args)]
pub struct ReplayArgs {
    /// A file made by --record
    recording: PathBuf,
    /// Make the advisor's decisions again, print them, and check them against the recorded ones
    #[arg(long)]
    advice: bool,
}

pub fn run(ReplayArgs { recording, advice }: ReplayArgs) -> Result<ExitCode> {
    match advice {
        true => repeat_advice(&recording)?,
        false => dashboard::replay(&recording)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn repeat_advice(path: &Path) -> Result<()> {
    let (mut replay, mut profile) = (Replay::default(), Profile::new());
    let mut output = BufWriter::new(io::stdout().lock());
    let failure = || format!("cannot repeat the advice in {path:?}");
    for event in Reader::open(path)? {
        let event = event.with_context(failure)?;
        profile.apply(&event);
        let Some(advice) = replay.apply(&event).with_context(failure)? else { continue };
        match writeln!(output, "{}", describe(advice, &profile)) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
            written => written.context("cannot print the decisions")?,
        }
    }
    ensure!(
        replay.inputs > 0,
        "{path:?} holds no advice: it was made with --observe, or by an older ampd"
    );
    output.flush().context("cannot print the decisions")?;
    let Replay { inputs, decisions, .. } = replay;
    let _ = writeln!(io::stderr(), "{decisions} decisions from {inputs} inputs, all as recorded.");
    Ok(())
}

fn describe(advice: Advice, profile: &Profile) -> String {
    let verb = match advice {
        Advice::Drop { .. } => "drop",
        Advice::Prefetch(_) => "prefetch",
    };
    let range = advice.range();
    let file =
        profile.file_path(range.file).map_or(text::UNKNOWN.into(), |path| text::safe(&*path));
    let seconds = profile.elapsed().as_secs_f64();
    format!("{seconds:.3}\t{verb}\t{}\t{}\t{file}", range.first, range.pages)
}
