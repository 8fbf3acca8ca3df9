//! Starts a command in two steps, so that the probes can attach before its first instruction.

use std::ffi::OsString;
use std::io::{self, ErrorKind, Read};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::SendFlags;
use rustix::process::{Pid, PidfdFlags, Signal, WaitId, WaitIdOptions};

use super::gate::{self, Plan};
use super::limit::LimitedCgroup;
use super::user::Account;
use crate::support::signals;
use crate::support::sudo::sudo_caller;

/// A child that is, or is about to become, the user's command.
///
/// If ampd dies or drops this before [`Self::release`], the child exits. After it, it runs on.
#[derive(Debug)]
pub struct Launch {
    program: OsString,
    pid: u32,
    pidfd: OwnedFd,
    /// Open until the command has started.
    gate: Option<UnixStream>,
    cgroup: Option<LimitedCgroup>,
}

impl Launch {
    /// Forks a child that waits at a gate, as the user who called sudo.
    ///
    /// With `output`, that becomes its standard output and error, and it does not read a terminal.
    pub fn prepare(
        command: &[OsString],
        memory_limit: Option<u64>,
        output: Option<OwnedFd>,
    ) -> Result<Self> {
        let account = sudo_caller().map(|(user, group)| Account::of(user, group));
        Self::prepare_as(account, command, memory_limit, output)
    }

    pub(super) fn prepare_as(
        account: Option<Account>,
        command: &[OsString],
        memory_limit: Option<u64>,
        output: Option<OwnedFd>,
    ) -> Result<Self> {
        let plan = Plan::new(command, account, output)?;
        let cgroup = memory_limit.map(LimitedCgroup::create).transpose()?;
        let (gate, child_end) = UnixStream::pair()?;
        keep_exit_statuses();
        // SAFETY: the child only closes a descriptor and follows the plan, which neither allocates
        // nor takes a lock.
        let pid = unsafe { libc::fork() };
        if pid == 0 {
            drop(gate);
            plan.follow(&child_end);
        }
        let child = Pid::from_raw(pid.max(0))
            .ok_or_else(io::Error::last_os_error)
            .context("cannot start a process; check the limits on processes and memory")?;
        drop(child_end);
        let pidfd = rustix::process::pidfd_open(child, PidfdFlags::empty())
            .context("cannot watch the command; ampd needs Linux 6.1 or later")?;
        let program = command[0].clone();
        let launch = Self { program, pid: pid as u32, pidfd, gate: Some(gate), cgroup };
        if !launch.await_news()? {
            bail!("{:?} was killed before it started", launch.program);
        }
        if let Some(cgroup) = &launch.cgroup {
            cgroup.add(launch.pid)?;
        }
        Ok(launch)
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// Becomes readable when the command ends.
    pub fn pidfd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }

    /// Lets the child exec, and returns once it has.
    pub fn release(&mut self) -> Result<()> {
        let Some(gate) = &self.gate else { return Ok(()) };
        if retry_on_intr(|| rustix::net::send(gate, &[0], SendFlags::NOSIGNAL)).is_err() {
            bail!("{:?} was killed before it started", self.program);
        }
        self.await_news()?;
        self.gate = None;
        Ok(())
    }

    /// Sends a signal to the command, unless it has ended.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        match rustix::process::pidfd_send_signal(&self.pidfd, signal) {
            Ok(()) | Err(Errno::SRCH) => Ok(()),
            Err(error) => Err(error).context("cannot signal the command"),
        }
    }

    /// Waits for the command to end, and returns its status as a shell would.
    pub fn wait(mut self) -> Result<ExitCode> {
        if self.gate.take().is_some() {
            self.signal(Signal::KILL)?;
        }
        self.reap()
    }

    fn reap(&self) -> Result<ExitCode> {
        let wait = || rustix::process::waitid(WaitId::PidFd(self.pidfd()), WaitIdOptions::EXITED);
        let status = retry_on_intr(wait).context("cannot wait for the command")?;
        let code = status.and_then(|status| {
            status.exit_status().or_else(|| Some(128 + status.terminating_signal()?))
        });
        Ok(code.map_or(ExitCode::FAILURE, |code| ExitCode::from(code as u8)))
    }

    /// Returns true if the child is at the gate, and false if it has exec'd or died.
    fn await_news(&self) -> Result<bool> {
        let Some(mut gate) = self.gate.as_ref() else { return Ok(false) };
        let mut message = [0; 2];
        match gate.read_exact(&mut message).map(|()| message) {
            Ok([gate::READY, _]) => Ok(true),
            Ok([news, error]) => Err(self.explain(news, Errno::from_raw_os_error(error.into()))),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
            Err(_) => bail!("{:?} was killed before it started", self.program),
        }
    }

    fn explain(&self, news: u8, error: Errno) -> anyhow::Error {
        let program = &self.program;
        match (news, error) {
            (gate::CANNOT_SET_UP, _) => anyhow!(
                "cannot run {program:?} as the user who called sudo: {error}; \
                 start it yourself and use --pid"
            ),
            (_, Errno::NOENT) => anyhow!(
                "cannot run {program:?}: it, or its interpreter, was not found; \
                 check the name, or give its full path, since sudo changes PATH"
            ),
            (_, Errno::ACCESS) => anyhow!(
                "cannot run {program:?}: permission denied; \
                 it must be a file that the user who called sudo may execute"
            ),
            _ => anyhow!("cannot run {program:?}: {error}; check that it runs without ampd"),
        }
    }
}

impl Drop for Launch {
    fn drop(&mut self) {
        if self.gate.is_some() && self.signal(Signal::KILL).is_ok() {
            let _ = self.reap();
        }
    }
}

/// If ampd's parent left SIGCHLD ignored, the kernel would discard the command's status.
fn keep_exit_statuses() {
    if signals::is_ignored(libc::SIGCHLD) {
        // SAFETY: the default action runs no code of ours.
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
    }
}
