//! A job on a filesystem of its own, which answers like a network volume.

use std::fs::File;
use std::io;
use std::process::Command;
use std::time::Duration;

use ampd_tests::mounts::Mount;
use ampd_tests::{GIB, KIB, MIB, Scratch, evict};
use anyhow::{Context, Result};

use super::data::{Data, SLOW};
use super::work::Work;
use crate::python::Python;
use crate::tools::{self, apt_install};

pub const READAHEAD: u64 = 128 * KIB;
const LATENCY: Duration = Duration::from_millis(1);
const DEVICE_BYTES: u64 = 4 * GIB;
/// A file beside the job's, for other readers of the disk.
pub const OTHER_FILE: &str = ".other";
pub const OTHER_BYTES: u64 = 16 * MIB;

pub struct SlowJob {
    set: Scratch,
    python: Python,
    /// Its module in `xtask/jobs`, and its case there.
    name: [&'static str; 2],
    limit: u64,
}

impl SlowJob {
    pub fn prepare(
        data: &Data,
        name @ [module, case]: [&'static str; 2],
        limit: u64,
    ) -> Result<Self> {
        apt_install(&["e2fsprogs", "mount", "git", "sqlite3", "postgresql"])?;
        let python = data.python()?;
        let set = data.set(&format!("{SLOW}/{module}-{case}"), |set| {
            let mount = Mount::with_readahead(set, DEVICE_BYTES, READAHEAD)?;
            mount.root.file(OTHER_FILE, OTHER_BYTES)?;
            let mut make = python.command(mount.root.path())?;
            tools::output(make.args(["-m", "jobs", module, "make", case]))
                .with_context(|| format!("cannot make the data of {case}"))?;
            Ok(rustix::fs::syncfs(File::open(mount.root.path())?)?)
        })?;
        // Or the first run would read the libraries from disk.
        tools::output(python.command(set.path())?.args(["-c", &format!("import jobs.{module}")]))?;
        // The device's server answers from memory.
        io::copy(&mut File::open(set.join(Mount::READAHEAD_NAMES[0]))?, &mut io::sink())?;
        Ok(Self { set, python, name, limit })
    }

    /// Mounts it afresh, so that its directories and inodes are cold too.
    pub fn mount(&self, readahead: u64) -> Result<Mount> {
        Mount::with_latency(&self.set, DEVICE_BYTES, readahead, LATENCY)
    }

    pub fn work(&self, mount: &Mount, arguments: &[&str]) -> Result<Work> {
        let mut command: Command = self.python.command(mount.root.path())?;
        command.args(["-m", "jobs", self.name[0], "run", self.name[1]]).args(arguments);
        Ok(Work::new(command, mount.root.join(OTHER_FILE), self.limit))
    }
}

impl Drop for SlowJob {
    fn drop(&mut self) {
        evict(&self.set.join(Mount::READAHEAD_NAMES[0])).ok();
    }
}
