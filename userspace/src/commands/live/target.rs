//! The target that the options name.

use std::path::Path;

use anyhow::Result;

use super::options::Options;
use crate::engine::Subject;
use crate::events::Name;
use crate::os::tracee::{self, Cgroup};
use crate::probes::inner_pid_namespace;
use crate::support::command_line::without_secrets;

/// Checks that the target exists, and names it for reports.
pub fn find(options: &Options) -> Result<(Subject, Name)> {
    if options.all {
        if inner_pid_namespace()?.is_some() {
            crate::support::say(
                "only the processes of ampd's own PID namespace can be seen; run it in the host's",
            );
        }
        return Ok((Subject::Host(Cgroup::root()?), b"all processes"[..].into()));
    }
    if let Some(path) = &options.cgroup {
        let cgroup = Cgroup::open(path)?;
        let name = [b"cgroup ", cgroup.name().as_os_str().as_encoded_bytes()].concat();
        return Ok((Subject::Cgroup(cgroup), name.into()));
    }
    if options.pid.is_empty() {
        let words = options.command.iter().map(|word| word.as_encoded_bytes());
        return Ok((Subject::Command(None), without_secrets(words, Path::exists).into()));
    }
    let pids = traceable(options.pid.iter().flat_map(|pids| &pids.0).copied())?;
    let list: Vec<String> = pids.iter().map(u32::to_string).collect();
    Ok((Subject::Processes(pids), format!("pid {}", list.join(",")).as_bytes().into()))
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
