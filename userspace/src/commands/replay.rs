//! `ampd replay`.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use crate::views::dashboard;

#[derive(Debug, clap::Args)]
pub struct ReplayArgs {
    /// A file made by --record
    recording: PathBuf,
}

pub fn run(args: ReplayArgs) -> Result<ExitCode> {
    dashboard::replay(&args.recording)?;
    Ok(ExitCode::SUCCESS)
}
