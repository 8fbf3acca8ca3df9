//! Driving ampd's keeper by hand, to change a process's readahead as often as a test likes.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::anyhow;
use rustix::fs::{major, minor};
use serde_json::{Value, json};

use crate::{Finished, Process, Result, Scratch, ampd, programs, wrap};

/// Builds `careful`, which maps a file and checks its own work until SIGTERM.
pub fn build_careful(scratch: &Scratch) -> Result {
    programs::build(scratch, "gcc -O2 -pthread -o careful $SOURCES/careful.c")
}

/// Starts a program that prints `ready` once it has mapped its file.
pub fn start_ready(command: &mut Command) -> Result<Process> {
    let process = Process::spawn(command)?;
    process.wait_for("`ready`", |process| process.stdout().contains("ready"))?;
    Ok(process)
}

/// Whether a process's mapping of the file called `name` has this flag: `rr` is random access.
pub fn mapping_has(pid: u32, name: &str, flag: &str) -> Result<bool> {
    let smaps = std::fs::read_to_string(format!("/proc/{pid}/smaps"))?;
    let mut from_mapping = smaps.lines().skip_while(|line| !line.ends_with(&format!("/{name}")));
    let flags = from_mapping.find(|line| line.starts_with("VmFlags:"));
    Ok(flags.ok_or_else(|| anyhow!("{name} is not mapped"))?.split(' ').any(|it| it == flag))
}

/// Orders for one process's mappings of one file.
pub struct Keeper {
    stream: Value,
    handles: Value,
}

impl Keeper {
    /// For the process `pid`, which maps `path`.
    pub fn of(pid: u32, path: &Path) -> Result<Self> {
        let status = path.metadata()?;
        let file = json!({
            "path": path.as_os_str().as_encoded_bytes(),
            "under_reader": false,
            "reader": pid,
            "device": major(status.dev()) << 20 | minor(status.dev()),
            "inode": status.ino(),
        });
        let handles = json!({ "file": file, "is_mapped": true, "descriptors": [] });
        Ok(Self { stream: json!([pid, 1]), handles })
    }

    /// Turns readahead off and on `times` times, under a `wrapper` such as strace.
    pub fn toggle(&self, times: usize, wrapper: &[&str]) -> Result<Finished> {
        let (off, on) =
            (json!({ "Off": [self.stream, self.handles] }), json!({ "On": self.stream }));
        self.serve(&format!("{off}\n{on}\n").repeat(times), wrapper)
    }

    /// Undoes whatever an earlier keeper left.
    pub fn restore(&self) -> Result<Finished> {
        self.serve(&format!("{}\n", json!({ "Adopt": [self.stream, self.handles] })), &[])
    }

    fn serve(&self, orders: &str, wrapper: &[&str]) -> Result<Finished> {
        let mut keeper = ampd();
        keeper.arg("keeper");
        let mut keeper = Process::spawn(&mut wrap(&[&["env"], wrapper].concat(), &keeper))?;
        keeper.send(orders)?;
        keeper.wait()
    }
}

/// For each order that a keeper answered: how long it held a thread, or why it refused.
pub fn outcomes(keeper: &Finished) -> Vec<std::result::Result<Duration, String>> {
    let replies = keeper.stdout.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    replies
        .filter_map(|reply| serde_json::from_value(reply["Done"]["outcome"].clone()).ok())
        .collect()
}
