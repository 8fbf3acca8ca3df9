//! The options of live tracing.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::events::recording::Recorder;
use crate::support::units::{parse_duration, parse_size};
use crate::views::report::{Format, Presentation};

const RING_BYTES: std::ops::RangeInclusive<u64> = 4 << 10..=1 << 30;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct Options {
    /// Attach to running processes and their descendants, such as 42,43 or $(pgrep nginx)
    #[arg(short, long, group = "target", value_name = "PID", value_parser = parse_pids)]
    // With no value, as when pgrep finds nothing, the parser gets to say so.
    #[arg(num_args = 0.., default_missing_value = "")]
    pub pid: Vec<Pids>,
    /// Attach to a cgroup and to processes that join it later: a systemd unit, a container's ID, a
    /// pod's name, a directory, or a line of /proc/PID/cgroup
    #[arg(long, group = "target", value_name = "PATH|UNIT")]
    pub cgroup: Option<PathBuf>,
    /// Profile every process on this machine, by cgroup; advise only with --advise
    #[arg(long, group = "target", conflicts_with_all = ["tune_readahead", "remember", "memory_limit"])]
    pub all: bool,
    /// Start a command, as the user who called sudo, traced from its first instruction
    #[arg(last = true, group = "target")]
    pub command: Vec<OsString>,

    /// Profile only; never advise
    #[arg(long)]
    pub observe: bool,
    /// Advise with --all too
    #[arg(long, conflicts_with = "observe")]
    pub advise: bool,
    /// Advise even where the disk is so fast that this saves reads but no time
    #[arg(long)]
    pub save_reads: bool,
    /// Also turn readahead off inside the target where it is wasted, and restore it at the end
    #[arg(long, conflicts_with = "observe")]
    pub tune_readahead: bool,
    /// Start from what an earlier run saved in this file, fetching its pages ahead of use, and save
    /// there again
    #[arg(long, value_name = "FILE", overrides_with = "remember")]
    pub remember: Option<PathBuf>,
    /// Trace every reference, without sampling
    #[arg(long)]
    pub exact: bool,
    /// Stop after this long, such as 30s; a command runs on
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    pub duration: Option<Duration>,
    /// Run the command in a new cgroup of this size, such as 256M
    #[arg(long, value_name = "SIZE", value_parser = parse_size, conflicts_with_all = ["pid", "cgroup"])]
    pub memory_limit: Option<u64>,
    /// Pin or exclude policies by command, cgroup, pod, path or symbol (TOML)
    #[arg(long, value_name = "FILE")]
    pub rules: Option<PathBuf>,

    /// Write a report at the end and on SIGUSR1: .json .csv .txt .html .folded or .pprof; - is
    /// standard output
    #[arg(short = 'o', long, value_name = "FILE", alias = "output", help_heading = "Output")]
    pub report: Vec<PathBuf>,
    /// The format of a report whose name gives none; without --report, write it to standard output
    #[arg(long, ignore_case = true, help_heading = "Output")]
    pub format: Option<Format>,
    #[command(flatten)]
    pub presentation: Presentation,
    /// Save a recording, for `ampd report`, `replay` and `simulate`
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub record: Option<PathBuf>,
    /// Stop recording at this size
    #[arg(long, value_name = "SIZE", value_parser = parse_record_limit, requires = "record")]
    #[arg(help_heading = "Output")]
    pub record_limit: Option<u64>,
    /// Print status lines; the default off a terminal, or with a command
    #[arg(long, help_heading = "Output")]
    pub plain: bool,
    /// Show the dashboard even with a command, whose output gets a pane
    #[arg(long, conflicts_with = "plain", help_heading = "Output")]
    pub dashboard: bool,
    /// Log what the probes and the daemon give up on, and why; implies --plain
    #[arg(short, long, conflicts_with = "dashboard", help_heading = "Output")]
    pub verbose: bool,
    /// Serve Prometheus metrics and pprof profiles at HOST:PORT, *:PORT, or on loopback at PORT
    #[arg(long, value_name = "ADDR", help_heading = "Output")]
    pub metrics: Option<String>,
    /// Allow file paths in the labels of metrics
    #[arg(long, requires = "metrics", help_heading = "Output")]
    pub metrics_paths: bool,
    /// Serve function names and profiles on loopback only; other clients get health and totals
    #[arg(long, requires = "metrics", help_heading = "Output")]
    pub metrics_private_code: bool,

    /// Use at most this percentage of one core, even if advice must pause [default: 1 for cached
    /// references, and what misses need]
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    #[arg(conflicts_with = "exact", help_heading = "Cost")]
    pub cpu_budget: Option<f64>,
    /// The size of the buffer between the probes and the daemon
    #[arg(long, value_name = "SIZE", default_value = "4M", value_parser = parse_ring_size)]
    #[arg(help_heading = "Cost")]
    pub ring_size: u32,
}

impl Options {
    pub fn may_advise(&self) -> bool {
        !self.observe && (self.advise || !self.all)
    }
}

/// The process IDs in one argument.
#[derive(Clone, Debug)]
pub struct Pids(pub Vec<u32>);

pub fn parse_pids(text: &str) -> Result<Pids, String> {
    let words = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|word| !word.is_empty());
    match words.map(str::parse).collect::<Result<Vec<u32>, _>>() {
        Ok(pids) if pids.is_empty() => {
            Err("the list is empty; if it came from pgrep or pidof, no such process runs".into())
        }
        Ok(pids) => Ok(Pids(pids)),
        Err(_) => Err("give process IDs, such as 4242 or $(pgrep NAME)".into()),
    }
}

fn parse_percent(text: &str) -> Result<f64, String> {
    let percent = text.strip_suffix('%').unwrap_or(text).parse::<f64>().ok();
    let percent = percent.filter(|&percent| percent > 0.0 && percent <= 100.0);
    percent.ok_or_else(|| "give a percentage above 0 and at most 100, such as 2".into())
}

fn parse_record_limit(text: &str) -> Result<u64, String> {
    match parse_size(text)? {
        bytes @ Recorder::MIN_SIZE_CAP.. => Ok(bytes),
        _ => Err("give a size of at least 4K, such as 100M".into()),
    }
}

fn parse_ring_size(text: &str) -> Result<u32, String> {
    match parse_size(text)? {
        bytes if RING_BYTES.contains(&bytes) => Ok(bytes.next_power_of_two() as u32),
        _ => Err("give a size from 4K to 1G".into()),
    }
}
