//! The command line.

mod hint;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, Parser, Subcommand};

use super::{diff, doctor, live, manual, replay, report, simulate};
use crate::effects;
use crate::support::signals;
use crate::support::usage::BadUsage;

const USAGE: &str = "ampd [OPTIONS] --pid PID[,PID...]
       ampd [OPTIONS] --cgroup PATH|UNIT
       ampd [OPTIONS] --all
       ampd [OPTIONS] -- COMMAND [ARG...]
       ampd TOOL ...";

const EXAMPLES: &str = "Examples:
  sudo ampd --pid 4242
  sudo ampd --pid 4242 --observe --duration 30s --report profile.html
  sudo ampd --all
  sudo ampd --cgroup nginx --duration 30s --format json | jq .totals
  sudo ampd --memory-limit 256M -- sqlite3 big.db 'SELECT count(*) FROM t'";

#[derive(Debug, Parser)]
#[command(name = "ampd", version, about, after_help = EXAMPLES)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(arg_required_else_help = true, subcommand_value_name = "TOOL")]
#[command(subcommand_help_heading = "Tools", override_usage = USAGE)]
struct Cli {
    #[command(subcommand)]
    tool: Option<Tool>,
    #[command(flatten)]
    live: live::Options,
}

#[derive(Debug, Subcommand)]
enum Tool {
    /// Write reports from a recording
    Report(report::ReportArgs),
    /// Compare two runs, from their JSON reports or recordings
    Diff(diff::DiffArgs),
    /// Show a recording in the dashboard
    Replay(replay::ReplayArgs),
    /// Run cache policies over a recording or a block trace
    Simulate(simulate::SimulateArgs),
    /// Check what this kernel and these privileges allow
    Doctor(doctor::DoctorArgs),
    /// Write the man page and shell completions
    #[command(hide = true)]
    Manual(manual::ManualArgs),
    /// Change readahead on behalf of a running ampd, and change it back when that ends
    #[command(hide = true)]
    Keeper,
    /// Read pages in on behalf of a running ampd, at the expense of this process
    #[command(hide = true)]
    Fetcher { pid: u32 },
}

/// Runs the program and returns its exit status.
pub fn main() -> ExitCode {
    // A request for a report waits until there is one to write.
    signals::block(libc::SIGUSR1);
    // A write past `ulimit -f` then fails like one to a full disk, and does not end ampd.
    signals::block(libc::SIGXFSZ);
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let cli = match Cli::try_parse_from(&arguments) {
        Ok(cli) => cli,
        Err(error) => return explain_usage(&error, &arguments),
    };
    let outcome = match cli.tool {
        None => live::run(cli.live),
        Some(Tool::Keeper) => effects::readahead::keeper::serve(),
        Some(Tool::Fetcher { pid }) => Ok(effects::fetcher::serve(pid)),
        Some(Tool::Report(args)) => report::run(args),
        Some(Tool::Diff(args)) => diff::run(args),
        Some(Tool::Replay(args)) => replay::run(args),
        Some(Tool::Simulate(args)) => simulate::run(args),
        Some(Tool::Doctor(args)) => doctor::run(args),
        Some(Tool::Manual(args)) => manual::run(args, Cli::command()),
    };
    outcome.unwrap_or_else(|error| {
        crate::support::complain(&error);
        if error.is::<BadUsage>() { BadUsage::STATUS.into() } else { ExitCode::FAILURE }
    })
}

/// A bad value gets one line, since its message already holds the fix.
fn explain_usage(error: &clap::Error, arguments: &[OsString]) -> ExitCode {
    if let Some(hint) = hint::for_stray_word(error, arguments) {
        crate::support::say(hint);
    } else if error.kind() == ErrorKind::ValueValidation {
        let message = error.to_string();
        let message = message.split("\n\n").next().unwrap_or_default();
        crate::support::say(crate::support::text::safe(message.trim_start_matches("error: ")));
    } else {
        error.print().ok();
    }
    ExitCode::from(error.exit_code() as u8)
}
