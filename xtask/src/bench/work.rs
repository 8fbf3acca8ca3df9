//! A command of the advice suite, the conditions that it runs in, and one measured run of it.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use ampd_tests::{
    Ampd, Cgroup, Disk, Finished, Process, ReadRate, Report, Scratch, Throttle, evict, files_under,
};
use anyhow::{Context, Result};

use super::figures::{Samples, mebibytes};
use super::rivals::Rival;

/// What a basic cloud volume allows in a second.
pub const CLOUD_DISK: ReadRate = ReadRate { reads: 3000, bytes: 125_000_000 };

pub struct Work {
    pub command: Command,
    /// What to evict before each run.
    pub files: PathBuf,
    pub limit: u64,
    /// A process that shares the cgroup, is not traced, and runs until the command ends.
    pub neighbour: Option<Command>,
    /// Whether the command, its neighbour and ampd share a [`CLOUD_DISK`].
    pub cloud_disk: bool,
}

/// A build of ampd, and its flags.
#[derive(Clone, Copy)]
pub struct Advisor<'a> {
    pub binary: &'a Path,
    pub flags: &'a [&'a str],
}

/// One run. Its reads are those of the command, its neighbour and ampd together.
pub struct Run {
    pub bytes_read: u64,
    pub began: Instant,
    pub elapsed: Duration,
    /// The command's processor time.
    pub cpu: Duration,
    /// That of ampd: in all, and while the command ran.
    pub ampd_cpu: Duration,
    pub ampd_cpu_meanwhile: Duration,
    pub stdout: String,
    pub report: Option<Report>,
}

pub fn mebibytes_read(runs: &[Run]) -> Samples {
    runs.iter().map(|run| mebibytes(run.bytes_read)).collect()
}

pub fn seconds(runs: &[Run]) -> Samples {
    runs.iter().map(|run| run.elapsed.as_secs_f64()).collect()
}

impl Work {
    pub fn new(command: Command, files: PathBuf, limit: u64) -> Self {
        Self { command, files, limit, neighbour: None, cloud_disk: false }
    }

    /// A disk or hypervisor may have a cache of its own, which would make the first run the slowest.
    pub fn warm_the_disk(&self) -> Result<()> {
        for path in files_under(&self.files)? {
            io::copy(&mut File::open(path)?, &mut io::sink())?;
        }
        Ok(())
    }

    /// Runs the command cold in a fresh cgroup.
    pub fn measure(&self, advisor: Option<Advisor>) -> Result<Run> {
        self.measure_instead(&self.command, advisor)
    }

    /// As [`Self::measure`], with another command in the same conditions.
    pub fn measure_instead(&self, command: &Command, advisor: Option<Advisor>) -> Result<Run> {
        let attach = |pid| {
            let Some(ampd) = advisor.map(|it| it.attach(pid)).transpose()? else { return Ok(None) };
            Ok(Some((ampd.process.cpu()?, ampd)))
        };
        let finish = |ampd: Option<(Duration, Ampd)>, run: Run| {
            let Some((at_start, ampd)) = ampd else { return Ok(run) };
            let ampd_cpu_meanwhile = ampd.process.cpu()?.saturating_sub(at_start);
            let (ampd, report) = ampd.finish()?;
            let bytes_read = run.bytes_read + ampd.bytes_read;
            Ok(Run {
                bytes_read,
                ampd_cpu: ampd.cpu,
                ampd_cpu_meanwhile,
                report: Some(report),
                ..run
            })
        };
        self.measure_traced(command, attach, finish)
    }

    /// As [`Self::measure`], under another tracer.
    pub fn measure_under(&self, rival: Rival, output: &Scratch) -> Result<Run> {
        let attach = |pid| rival.attach(pid, output);
        self.measure_traced(&self.command, attach, |tracer, run| tracer.stop().map(|_| run))
    }

    fn measure_traced<T>(
        &self,
        command: &Command,
        attach: impl FnOnce(u32) -> Result<T>,
        finish: impl FnOnce(T, Run) -> Result<Run>,
    ) -> Result<Run> {
        evict(&self.files)?;
        let _throttle = self.cloud_disk.then(|| self.throttle()).transpose()?;
        let cgroup = Cgroup::new(self.limit)?;
        let held = |command| Process::held(command, Some(&cgroup));
        let mut process = held(command)?;
        let mut neighbour = self.neighbour.as_ref().map(held).transpose()?;
        let tracer = attach(process.id())?;

        neighbour.as_mut().map(Process::release).transpose()?;
        let began = Instant::now();
        process.release()?;
        let Finished { mut bytes_read, elapsed, cpu, stdout, .. } = process.wait()?.succeeded()?;
        bytes_read += neighbour.map_or(Ok(0), |neighbour| neighbour.bytes_read())?;
        let (ampd_cpu, ampd_cpu_meanwhile, report) = Default::default();
        finish(
            tracer,
            Run { bytes_read, began, elapsed, cpu, ampd_cpu, ampd_cpu_meanwhile, stdout, report },
        )
    }

    fn throttle(&self) -> Result<Throttle> {
        let disk = Disk::holding(&self.files)
            .context("no disk to throttle; with --readahead the data has one of its own")?;
        Throttle::enter(&disk, CLOUD_DISK).context("cannot throttle the disk")
    }
}

impl Advisor<'_> {
    fn attach(self, pid: u32) -> Result<Ampd> {
        let mut ampd = Command::new(self.binary);
        ampd.args(["--pid", &pid.to_string()]).args(self.flags);
        Ampd::spawn(ampd, None)
    }
}
