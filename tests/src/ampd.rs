//! A running ampd.

use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::process::copy_surroundings;
use crate::{Finished, Process, Report, Result, Signal, locate};

/// The ampd binary, with no arguments yet. It runs commands as us, even if we came through sudo.
pub fn ampd() -> Command {
    let mut command = Command::new(locate::ampd());
    command.env_remove("SUDO_UID").env_remove("SUDO_GID").env_remove("SUDO_USER");
    command.env_remove("DEBUGINFOD_URLS");
    command
}

/// An ampd whose probes are live, and which will write a JSON report.
pub struct Ampd {
    /// The daemon.
    pub process: Process,
    /// The time from its start until it said that it was tracing.
    pub startup: Duration,
    report_path: PathBuf,
    _directory: TempDir,
}

impl Ampd {
    /// Attaches to a process.
    pub fn attach(pid: u32, flags: &[&str]) -> Result<Self> {
        Self::start(&[&["--pid", &pid.to_string()], flags].concat())
    }

    /// Has ampd itself start `command`.
    pub fn launch(flags: &[&str], command: &Command) -> Result<Self> {
        let mut ampd = ampd();
        copy_surroundings(command, &mut ampd);
        ampd.args(flags);
        Self::spawn(ampd, Some(command))
    }

    /// Starts ampd with these arguments, which name a target other than a command.
    pub fn start(arguments: &[&str]) -> Result<Self> {
        let mut ampd = ampd();
        ampd.args(arguments);
        Self::spawn(ampd, None)
    }

    /// Runs `ampd`, a command that ends in ampd's flags, with a report and `command` added.
    pub fn spawn(mut ampd: Command, command: Option<&Command>) -> Result<Self> {
        let directory = tempfile::tempdir()?;
        let report_path = directory.path().join("report.json");
        ampd.arg("--report").arg(&report_path);
        // Which contexts count as minor, and whether advice buys time, depend on the machine's speed.
        if std::env::var_os("AMPD_DEFAULTS").is_none() {
            ampd.args(["--all-stacks", "--save-reads"]);
        }
        if let Some(command) = command {
            ampd.arg("--").arg(command.get_program()).args(command.get_args());
        }
        let started = Instant::now();
        let process = Process::spawn(&mut ampd)?;
        process.wait_for("`ampd: tracing`", |process| {
            process.stderr().lines().any(|line| line.starts_with("ampd: tracing"))
        })?;
        Ok(Self { process, startup: started.elapsed(), report_path, _directory: directory })
    }

    /// Where it serves metrics.
    pub fn address(&self) -> Result<String> {
        let stderr = self.process.stderr();
        let address = stderr.split_once("http://").and_then(|(_, rest)| rest.split_once('/'));
        Ok(address.context("ampd did not say where it serves")?.0.to_owned())
    }

    /// The report so far, by SIGUSR1.
    pub fn snapshot(&self) -> Result<Report> {
        let _ = std::fs::remove_file(&self.report_path);
        self.process.signal(Signal::USR1)?;
        self.process.wait_for("a report", |_| self.report_path.exists())?;
        Report::read(&self.report_path)
    }

    /// The first snapshot of which `condition` holds.
    pub fn snapshot_when(&self, what: &str, condition: impl Fn(&Report) -> bool) -> Result<Report> {
        let mut report = self.snapshot()?;
        let waited = crate::wait_until(what, || {
            report = self.snapshot()?;
            Ok(condition(&report))
        });
        waited.with_context(|| format!("the last report:\n{report}"))?;
        Ok(report)
    }

    /// Interrupts ampd, then does as [`Self::finish`].
    pub fn stop(self) -> Result<(Finished, Report)> {
        self.process.signal(Signal::INT)?;
        self.finish()
    }

    /// Waits for ampd to succeed, and reads its report.
    pub fn finish(self) -> Result<(Finished, Report)> {
        let (finished, report) = self.finish_with_any_status()?;
        Ok((finished.succeeded()?, report))
    }

    /// Waits for ampd to end without a panic, and reads its report.
    pub fn finish_with_any_status(self) -> Result<(Finished, Report)> {
        let finished = self.process.wait()?;
        ensure!(!finished.stderr.contains("panicked at"), "{}", finished.stderr);
        let report = Report::read(&self.report_path).with_context(|| {
            format!("ampd ended with {}:\n{}", finished.status, finished.stderr)
        })?;
        Ok((finished, report))
    }
}
