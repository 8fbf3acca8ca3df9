//! One command under one memory limit, with or without ampd.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::Context;

use crate::{Ampd, Cgroup, Finished, Process, Report, Result, evict};

/// A repeatable run of a command. Each run has a fresh cgroup.
pub struct Trial {
    command: Command,
    limit: Option<u64>,
    cold: Option<PathBuf>,
}

/// A run with ampd attached from before the command's first instruction to its end.
pub struct Traced {
    /// The command.
    pub workload: Finished,
    /// ampd itself.
    pub ampd: Finished,
    /// The time that ampd took to start tracing.
    pub startup: Duration,
    /// ampd's report.
    pub report: Report,
}

/// A run in progress, with ampd attached.
pub struct Running {
    /// The command.
    pub workload: Process,
    /// ampd.
    pub ampd: Ampd,
    /// The command's cgroup, if it has a limit.
    pub cgroup: Option<Cgroup>,
}

impl Running {
    /// Waits for the command and for ampd. Both must succeed.
    pub fn finish(self) -> Result<Traced> {
        let startup = self.ampd.startup;
        let workload = self.workload.wait()?.succeeded()?;
        let (ampd, report) = self.ampd.finish()?;
        Ok(Traced { workload, ampd, startup, report })
    }
}

impl Traced {
    /// What the command and ampd together read from disk.
    pub fn bytes_read(&self) -> u64 {
        self.workload.bytes_read + self.ampd.bytes_read
    }
}

impl Trial {
    /// Runs `command` with no limit, and with nothing in its working directory cached, if it has one.
    pub fn new(command: Command) -> Self {
        Self { cold: command.get_current_dir().map(Path::to_owned), command, limit: None }
    }

    /// Limits memory to this many bytes.
    pub fn limit(self, bytes: u64) -> Self {
        Self { limit: Some(bytes), ..self }
    }

    /// Evicts only what is at or under `path` before each run.
    pub fn cold(self, path: impl Into<PathBuf>) -> Self {
        Self { cold: Some(path.into()), ..self }
    }

    /// Evicts nothing.
    pub fn warm(self) -> Self {
        Self { cold: None, ..self }
    }

    /// Sets a run up and holds it, for a caller that attaches a tracer of its own.
    pub fn hold(&self) -> Result<(Option<Cgroup>, Process)> {
        self.cold.as_deref().map(evict).transpose()?;
        let cgroup = self.limit.map(Cgroup::new).transpose()?;
        let process = Process::held(&self.command, cgroup.as_ref())?;
        Ok((cgroup, process))
    }

    /// Runs the command without ampd. It must succeed.
    pub fn alone(&self) -> Result<Finished> {
        let (_cgroup, process) = self.hold()?;
        self.complete(process)
    }

    /// Runs the command with ampd attached, given these flags. Both must succeed.
    pub fn traced(&self, flags: &[&str]) -> Result<Traced> {
        self.start(flags)?.finish().with_context(|| format!("{:?} failed", self.command))
    }

    /// Attaches ampd with these flags and lets the command run.
    pub fn start(&self, flags: &[&str]) -> Result<Running> {
        let (cgroup, mut workload) = self.hold()?;
        let ampd = Ampd::attach(workload.id(), flags)?;
        workload.release()?;
        Ok(Running { workload, ampd, cgroup })
    }

    /// Releases a process from [`Self::hold`] and waits for it to succeed.
    pub fn complete(&self, mut process: Process) -> Result<Finished> {
        process.release()?;
        process.wait()?.succeeded().with_context(|| format!("{:?} failed", self.command))
    }
}
