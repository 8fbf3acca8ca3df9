//! Running processes, as procfs shows them.

use std::collections::HashSet;
use std::io::{self, Read};

use anyhow::{Result, anyhow, ensure};
use itertools::Itertools;
use procfs::process::{Process, StatFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, pidfd_open, test_kill_process};

/// The text of `/proc/PID/status`. procfs's own parser refuses a name that is not UTF-8.
pub struct Status(String);

impl Status {
    pub fn read(mut file: impl Read) -> io::Result<Self> {
        let mut bytes = Vec::with_capacity(2048);
        file.read_to_end(&mut bytes)?;
        Ok(Self(String::from_utf8_lossy(&bytes).into_owned()))
    }

    pub fn field(&self, name: &str) -> &str {
        let value = self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        value.unwrap_or_default().trim()
    }

    pub fn numbers(&self, name: &str) -> impl Iterator<Item = u32> {
        self.field(name).split_ascii_whitespace().filter_map(|number| number.parse().ok())
    }
}

/// Checks that `pid` can be traced. A thread's ID gives that of its process.
pub fn check_pid(pid: u32) -> Result<u32> {
    let inspect = || {
        let status = Status::read(std::fs::File::open(format!("/proc/{pid}/status")).ok()?).ok()?;
        let process = status.numbers("Tgid").next()?;
        Some((process, Process::new(process.try_into().ok()?).ok()?.stat().ok()?))
    };
    let (process, stat) =
        inspect().ok_or_else(|| anyhow!("no such process: {pid}; find its ID with pgrep or ps"))?;
    ensure!(process != std::process::id(), "process {pid} is ampd itself; name another");
    ensure!(
        stat.flags & StatFlags::PF_KTHREAD.bits() == 0,
        "process {pid} is a kernel thread, which has no program contexts; name a user process"
    );
    // A process whose first thread has exited shows as a zombie too.
    ensure!(
        stat.state != 'Z' || stat.num_threads > 1,
        "process {pid} has already exited; name a running one"
    );
    Ok(process)
}

/// Whether a process has a thread left. Its `stat` would wait for an exec that is stuck.
pub fn is_alive(pid: u32) -> bool {
    let Some(pid) = Pid::from_raw(pid as i32) else { return false };
    match pidfd_open(pid, PidfdFlags::empty()) {
        Ok(pidfd) => {
            let at_once = Some(&Timespec::default());
            poll(&mut [PollFd::new(&pidfd, PollFlags::IN)], at_once) != Ok(1)
        }
        Err(_) => test_kill_process(pid) != Err(Errno::SRCH),
    }
}

/// The given processes, then all that descend from them, each once. ampd and its own children are
/// left out: it may well descend from the shell that it traces.
pub fn descendants(roots: &[u32]) -> Vec<u32> {
    let processes = procfs::process::all_processes().into_iter().flatten();
    let stats = processes.filter_map(|process| process.ok()?.stat().ok());
    let mut children = stats.map(|stat| (stat.ppid as u32, stat.pid as u32)).into_group_map();
    let mut seen = HashSet::from([std::process::id()]);
    let mut found: Vec<u32> = roots.iter().copied().filter(|&pid| seen.insert(pid)).collect();
    let mut next = 0;
    while let Some(parent) = found.get(next) {
        let offspring = children.remove(parent).unwrap_or_default();
        found.extend(offspring.into_iter().filter(|&pid| seen.insert(pid)));
        next += 1;
    }
    found
}
