//! Which processes a run traces.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};

use crate::capture::Source;
use crate::events::{CgroupEvent, CgroupId};
use crate::os::tracee::{self, Cgroup};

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

    pub fn attach(&self, source: &mut Source) -> Result<()> {
        match self {
            Self::Command(pid) => pid.iter().try_for_each(|&pid| source.adopt(pid).map(drop)),
            Self::Cgroup(cgroup) => {
                cgroup.processes().into_iter().try_for_each(|pid| source.adopt(pid).map(drop))
            }
            // The probes find each process as it first uses a file, and most never do.
            Self::Host(_) => Ok(()),
            Self::Processes(roots) => attach_tree(roots, source),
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

/// A child can be forked just before its parent is adopted, so sweep until nothing is new.
fn attach_tree(roots: &[u32], source: &mut Source) -> Result<()> {
    let (mut tried, mut any_alive) = (BTreeSet::new(), false);
    for _ in 0..MAX_SWEEPS {
        let known = tried.len();
        for pid in tracee::descendants(roots).into_iter().filter(|&pid| tried.insert(pid)) {
            any_alive |= source.adopt(pid)?;
        }
        if tried.len() == known {
            break;
        }
    }
    ensure!(any_alive, "the target ended before tracing began; start it with `ampd -- COMMAND`");
    Ok(())
}
