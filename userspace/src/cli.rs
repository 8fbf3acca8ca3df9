//! The command line.

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::{dashboard, doctor, manual, report, simulate};

#[derive(Debug, Parser)]
#[command(name = "ampd", version, about)]
pub struct Cli {
    #[command(subcommand)]
    tool: Tool,
}

#[derive(Debug, Subcommand)]
enum Tool {
    /// Write reports from a recording
    Report(report::ReportArgs),
    /// Show a recording in the dashboard
    Replay(dashboard::ReplayArgs),
    /// Run cache policies over a recording or a block trace
    Simulate(simulate::SimulateArgs),
    /// Check what this kernel and these privileges allow
    Doctor(doctor::DoctorArgs),
    /// Write the man page and shell completions
    #[command(hide = true)]
    Manual(manual::ManualArgs),
}

/// Runs the program and returns its exit status.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().tool {
        Tool::Report(args) => report::run(args),
        Tool::Replay(args) => dashboard::replay(args),
        Tool::Simulate(args) => simulate::run(args),
        Tool::Doctor(args) => doctor::run(args),
        Tool::Manual(args) => manual::run(args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("ampd: {error:#}");
        ExitCode::FAILURE
    })
}
