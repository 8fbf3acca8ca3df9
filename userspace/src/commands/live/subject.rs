//! Which processes a run traces.

use std::collections::BTreeSet;
use std::path::Path;

use anyhow::{Result, ensure};

use super::options::Options;
use crate::capture::Decoder;
use crate::events::{CgroupEvent, CgroupId, Name};
use crate::os::tracee::{self, Cgroup};
use crate::probes::inner_pid_namespace;
use crate::support::command_line::without_secrets;

/// A target that forks this fast is followed by the probes from here on.
const MAX_SWEEPS: usize = 8;

pub enum Subject {
    /// These and their descendants.
    Processes(Vec<u32>),
    Cgroup(Cgroup),
    /// The root cgroup.
    Host(Cgroup),
    /// A child of ours, once it has been forked.
    Command(Option<u32>),
}

impl Subject {
    /// Checks that the target exists, and names it for reports.
    pub fn of(options: &Options) -> Result<(Self, Name)> {
        if options.all {
            if inner_pid_namespace()?.is_some() {
                crate::support::say(
                    "only the processes of ampd's own PID namespace can be seen; run it in the host's",
                );
            }
            return Ok((Self::Host(Cgroup::root()?), b"all processes"[..].into()));
        }
        if let Some(path) = &options.cgroup {
            let cgroup = Cgroup::open(path)?;
            let name = [b"cgroup ", cgroup.name().as_os_str().as_encoded_bytes()].concat();
            return Ok((Self::Cgroup(cgroup), name.into()));
        }
        if options.pid.is_empty() {
            let words = options.command.iter().map(|word| word.as_encoded_bytes());
            return Ok((Self::Command(None), without_secrets(words, Path::exists).into()));
        }
        let pids = traceable(options.pid.iter().flat_map(|pids| &pids.0).copied())?;
        let list: Vec<String> = pids.iter().map(u32::to_string).collect();
        Ok((Self::Processes(pids), format!("pid {}", list.join(",")).as_bytes().into()))
    }

    pub fn cgroup(&self) -> Option<&Cgroup> {
        if let Self::Cgroup(cgroup) | Self::Host(cgroup) = self { Some(cgroup) } else { None }
    }

    /// What the profile is told of it.
    pub fn extent(&self) -> Option<CgroupEvent> {
        match self {
            Self::Host(_) => Some(CgroupEvent::WholeHost),
            _ => self.cgroup().map(|it| CgroupEvent::Traced(CgroupId(it.id()))),
        }
    }

    pub fn attach(&self, decoder: &mut Decoder) -> Result<()> {
        match self {
            Self::Command(pid) => pid.iter().try_for_each(|&pid| decoder.adopt(pid).map(drop)),
            Self::Cgroup(cgroup) => {
                cgroup.processes().into_iter().try_for_each(|pid| decoder.adopt(pid).map(drop))
            }
            // The probes find each process as it first uses a file, and most never do.
            Self::Host(_) => Ok(()),
            Self::Processes(roots) => attach_tree(roots, decoder),
        }
    }

    /// An empty cgroup may gain processes, so it ends only when it is removed.
    pub fn ends_when_empty(&self) -> bool {
        match self {
            Self::Processes(_) => true,
            Self::Cgroup(cgroup) => !cgroup.exists(),
            Self::Command(_) | Self::Host(_) => false,
        }
    }
}

/// A list from pgrep may hold processes that have ended since, so one that can be traced is enough.
fn traceable(listed: impl Iterator<Item = u32>) -> Result<Vec<u32>> {
    let (mut pids, mut refusals) = (Vec::new(), Vec::new());
    for checked in listed.map(tracee::check_pid) {
        match checked {
            Ok(pid) if pids.contains(&pid) => {}
            Ok(pid) => pids.push(pid),
            Err(refusal) => refusals.push(refusal),
        }
    }
    if pids.is_empty() && !refusals.is_empty() {
        return Err(refusals.swap_remove(0));
    }
    refusals.iter().for_each(|refusal| crate::support::say(format_args!("skipped: {refusal}")));
    Ok(pids)
}

/// A child can be forked just before its parent is adopted, so sweep until nothing is new.
fn attach_tree(roots: &[u32], decoder: &mut Decoder) -> Result<()> {
    let (mut tried, mut any_alive) = (BTreeSet::new(), false);
    for _ in 0..MAX_SWEEPS {
        let known = tried.len();
        for pid in tracee::descendants(roots).into_iter().filter(|&pid| tried.insert(pid)) {
            any_alive |= decoder.adopt(pid)?;
        }
        if tried.len() == known {
            break;
        }
    }
    ensure!(any_alive, "the target ended before tracing began; start it with `ampd -- COMMAND`");
    Ok(())
}
