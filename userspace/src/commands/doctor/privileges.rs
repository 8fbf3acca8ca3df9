//! The capabilities that ampd uses, and what is lost without each.

use anyhow::Result;
use rustix::thread::CapabilitySet as Set;

use super::Finding;

const SUBJECT: &str = "privileges";

/// Enough to trace and advise one's own processes.
const REQUIRED: Set = Set::BPF.union(Set::PERFMON);

const OPTIONAL: [(Set, &str); 5] = [
    (Set::SYS_PTRACE.union(Set::DAC_READ_SEARCH), "other users' processes get no stacks or advice"),
    (Set::SYS_NICE, "mapped pages cannot be dropped"),
    // Without it, the kernel reports success for a file that the caller may not write.
    (Set::FOWNER, "mapped pages of other users' files cannot be dropped"),
    (Set::CHECKPOINT_RESTORE, "deleted binaries cannot be read"),
    (Set::SETUID.union(Set::SETGID), "other users' debug files and perf maps are not read"),
];

pub fn check() -> Result<Vec<Finding>> {
    Ok(judge(rustix::thread::capabilities(None)?.effective))
}

fn judge(mut held: Set) -> Vec<Finding> {
    if held.contains(Set::SYS_ADMIN) {
        held |= REQUIRED | Set::CHECKPOINT_RESTORE;
    }
    if held.contains(Set::DAC_OVERRIDE) {
        held |= Set::DAC_READ_SEARCH;
    }
    let names = |needed: Set| {
        let names = needed.difference(held).iter_names().map(|(name, _)| format!("CAP_{name}"));
        names.collect::<Vec<_>>().join(" and ")
    };
    let fix = |needed| format!("run ampd with sudo, or grant {}", names(needed));
    if !held.contains(REQUIRED) {
        return vec![Finding::failure(SUBJECT, "not allowed to load probes", fix(REQUIRED))];
    }
    let lacking = OPTIONAL.iter().filter(|(needed, _)| !held.contains(*needed));
    let warnings: Vec<_> =
        lacking.map(|&(needed, loss)| Finding::warning(SUBJECT, loss, fix(needed))).collect();
    if warnings.is_empty() {
        return vec![Finding::good(SUBJECT, "every capability that ampd uses")];
    }
    warnings
}
