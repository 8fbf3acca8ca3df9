//! A child process: its output, and what the kernel says that it used.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, kill_process_group, pidfd_open};

use crate::{Cgroup, KIB, Result, wait_until};

/// `command` run through another program, whose name and first arguments are `prefix`.
pub fn wrap(prefix: &[&str], command: &Command) -> Command {
    let mut wrapper = Command::new(prefix[0]);
    wrapper.args(&prefix[1..]).arg(command.get_program()).args(command.get_args());
    copy_surroundings(command, &mut wrapper);
    wrapper
}

/// Gives `to` the environment and working directory of `from`.
pub(crate) fn copy_surroundings(from: &Command, to: &mut Command) {
    for (name, value) in from.get_envs() {
        match value {
            Some(value) => to.env(name, value),
            None => to.env_remove(name),
        };
    }
    if let Some(directory) = from.get_current_dir() {
        to.current_dir(directory);
    }
}

/// Runs a command to its end, whatever its status.
pub fn run(command: &mut Command) -> Result<Finished> {
    Process::spawn(command)?.wait()
}

/// A process that has ended. The counts include the descendants that it waited for.
#[derive(Debug)]
pub struct Finished {
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
    /// What it had read from disk, by the kernel's count.
    pub bytes_read: u64,
    /// The time from its start, or its release, to its end.
    pub elapsed: Duration,
    /// Its processor time.
    pub cpu: Duration,
    /// The most resident memory, in bytes, of it or any one descendant.
    pub peak_resident: u64,
}

impl Finished {
    /// Fails, with the process's own words, unless it succeeded.
    pub fn succeeded(self) -> Result<Self> {
        ensure!(self.status.success(), "{}:\n{}", self.status, self.stderr);
        Ok(self)
    }
}

/// A running child in a process group of its own, which is killed when this is dropped.
pub struct Process {
    child: Child,
    exit: OwnedFd,
    started: Instant,
    stdout: Collected,
    stderr: Collected,
    reaped: bool,
}

impl Process {
    /// Starts `command` with pipes for its input and output.
    pub fn spawn(command: &mut Command) -> Result<Self> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // A child's peak resident size starts at its parent's, so bring ours down to the present.
        std::fs::write("/proc/self/clear_refs", "5").context("cannot reset our peak memory")?;
        // A script's background job ignores SIGINT, and a child that inherited that could not be stopped.
        // SAFETY: `signal` is async-signal-safe, and the default action runs no code of ours.
        unsafe {
            command.pre_exec(|| {
                libc::signal(libc::SIGINT, libc::SIG_DFL);
                Ok(())
            })
        };
        let started = Instant::now();
        let spawned = command.process_group(0).spawn();
        let mut child = spawned.with_context(|| format!("cannot start {command:?}"))?;
        Ok(Self {
            exit: pidfd_open(Pid::from_child(&child), PidfdFlags::empty())?,
            stdout: Collected::from(child.stdout.take().expect("piped")),
            stderr: Collected::from(child.stderr.take().expect("piped")),
            child,
            started,
            reaped: false,
        })
    }

    /// Starts a shell that becomes `command` on [`Self::release`], so that a tracer can attach first.
    pub fn held(command: &Command, cgroup: Option<&Cgroup>) -> Result<Self> {
        let mut shell = wrap(&["sh", "-c", r#"read -r _ && exec "$@""#, "sh"], command);
        if let Some(cgroup) = cgroup {
            cgroup.admit(&mut shell)?;
        }
        Self::spawn(&mut shell)
    }

    /// Lets a held process run, and starts its clock.
    pub fn release(&mut self) -> Result {
        self.started = Instant::now();
        self.send("\n")
    }

    /// The process's ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Writes to standard input.
    pub fn send(&mut self, text: &str) -> Result {
        let stdin = self.child.stdin.as_mut().context("standard input is closed")?;
        stdin.write_all(text.as_bytes()).with_context(|| self.stderr.text())
    }

    /// Has a `--paced` workload make `count` more passes, and returns the bytes read meanwhile.
    pub fn passes(&mut self, count: usize) -> Result<u64> {
        let (done, before) = (self.stdout().matches("pass\n").count(), self.bytes_read()?);
        self.send(&"\n".repeat(count))?;
        self.wait_for("the passes", |this| {
            this.stdout().matches("pass\n").count() >= done + count
        })?;
        Ok(self.bytes_read()? - before)
    }

    /// Sends a signal to the process alone.
    pub fn signal(&self, signal: Signal) -> Result {
        Ok(kill_process(Pid::from_child(&self.child), signal)?)
    }

    /// Standard output so far.
    pub fn stdout(&self) -> String {
        self.stdout.text()
    }

    /// Standard error so far.
    pub fn stderr(&self) -> String {
        self.stderr.text()
    }

    /// Waits for `condition` to hold, and fails if the process's output ends first.
    pub fn wait_for(&self, what: &str, condition: impl Fn(&Self) -> bool) -> Result {
        wait_until(what, || {
            let ended = self.stdout.ended() && self.stderr.ended();
            let met = condition(self);
            ensure!(met || !ended, "the process ended while we waited for {what}");
            Ok(met)
        })
        .with_context(|| format!("standard error:\n{}", self.stderr()))
    }

    /// Whether the process has ended.
    pub fn has_exited(&self) -> Result<bool> {
        self.exits_within(Duration::ZERO)
    }

    fn exits_within(&self, time: Duration) -> Result<bool> {
        let mut exit = [PollFd::new(&self.exit, PollFlags::IN)];
        let timeout = Timespec::try_from(time)?;
        Ok(rustix::io::retry_on_intr(|| poll(&mut exit, Some(&timeout)))? > 0)
    }

    /// Closes standard input, waits for the end, and kills whatever is left of the process group.
    pub fn wait(mut self) -> Result<Finished> {
        drop(self.child.stdin.take());
        // Polling the pidfd notices the end at once, which keeps the time exact.
        wait_until("the process to end", || self.exits_within(Duration::from_secs(1)))
            .with_context(|| format!("standard error:\n{}", self.stderr()))?;
        let elapsed = self.started.elapsed();
        let (status, usage) = self.reap()?;
        wait_until("the output to end", || Ok(self.stdout.ended() && self.stderr.ended()))?;
        let duration = |time: libc::timeval| {
            Duration::from_secs(time.tv_sec as u64) + Duration::from_micros(time.tv_usec as u64)
        };
        Ok(Finished {
            status,
            stdout: self.stdout(),
            stderr: self.stderr(),
            bytes_read: usage.ru_inblock as u64 * 512,
            elapsed,
            cpu: duration(usage.ru_utime) + duration(usage.ru_stime),
            peak_resident: usage.ru_maxrss as u64 * KIB,
        })
    }

    fn reap(&mut self) -> Result<(ExitStatus, libc::rusage)> {
        // Until the leader is reaped, the group's ID cannot have passed to a stranger.
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        self.reaped = true;
        let mut status = 0;
        // SAFETY: `rusage` holds only integers, for which zero is valid.
        let mut usage = unsafe { std::mem::zeroed() };
        // SAFETY: both pointers are to live values of the types that the call expects.
        let reaped = unsafe { libc::wait4(self.id() as i32, &mut status, 0, &mut usage) };
        ensure!(reaped > 0, "wait4: {}", std::io::Error::last_os_error());
        Ok((ExitStatus::from_raw(status), usage))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if !self.reaped {
            let _ = self.reap();
        }
    }
}

/// All that has come through a pipe. A thread drains it, so that the writer never blocks.
struct Collected {
    bytes: Arc<Mutex<Vec<u8>>>,
    reader: JoinHandle<()>,
}

impl Collected {
    fn from(mut pipe: impl Read + Send + 'static) -> Self {
        let bytes = Arc::new(Mutex::new(Vec::new()));
        let shared = Arc::clone(&bytes);
        let reader = thread::spawn(move || {
            let mut buffer = [0; 1 << 16];
            while let Ok(length @ 1..) = pipe.read(&mut buffer) {
                shared.lock().expect("not poisoned").extend_from_slice(&buffer[..length]);
            }
        });
        Self { bytes, reader }
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&self.bytes.lock().expect("not poisoned")).into_owned()
    }

    fn ended(&self) -> bool {
        self.reader.is_finished()
    }
}
