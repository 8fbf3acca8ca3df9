//! Choosing a thread that a short stop will not disturb.
//!
//! Paths are spelled out, since `proc_path` would answer for an exited thread with another.

use std::fs;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::x86_64::{REPEATABLE_CALLS, RESUMABLE_CALLS};
use crate::capture::memory::Hierarchy;

/// Only this many threads are looked at.
const MAX_THREADS: usize = 512;

/// What a thread is doing, from the safest to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Activity {
    Faulting,
    InResumableCall,
    /// It may be in any call.
    Running,
    InRepeatableCall,
    /// A stop could cut its call short, as it does a long write to a pipe.
    Delicate,
}

pub fn activity(tid: u32) -> Activity {
    let call = fs::read_to_string(format!("/proc/{tid}/syscall")).unwrap_or_default();
    let mut words = call.split_whitespace();
    match words.next().map(str::parse::<libc::c_long>) {
        // A thread that has exited shows this too, with no stack.
        Some(Ok(-1)) if words.next() != Some("0x0") => Activity::Faulting,
        Some(Ok(call)) if RESUMABLE_CALLS.contains(&call) => Activity::InResumableCall,
        Some(Ok(call)) if REPEATABLE_CALLS.contains(&call) => Activity::InRepeatableCall,
        Some(Err(_)) => Activity::Running,
        _ => Activity::Delicate,
    }
}

/// The kernel's own workers, such as io_uring's, never run the program's code, and are left out.
pub fn of(pid: u32) -> Vec<u32> {
    let entries = fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let is_worker =
        |path: &Path| fs::read(path.join("comm")).is_ok_and(|it| it.starts_with(b"iou-"));
    let own = entries.take(MAX_THREADS).filter(|entry| !is_worker(&entry.path()));
    own.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

/// The best of `threads` that is no worse than `worst`. The main thread comes last among equals,
/// since signals for the whole process go to it first.
pub fn choose(threads: &[u32], worst: Activity) -> Option<u32> {
    let mut best = None;
    for &tid in threads.iter().rev() {
        match activity(tid) {
            Activity::Faulting => return Some(tid),
            found if best.is_none_or(|(known, _)| found < known) => best = Some((found, tid)),
            _ => {}
        }
    }
    best.filter(|&(activity, _)| activity <= worst).map(|(_, tid)| tid)
}

/// A line of a thread's status, or nothing.
pub fn status(tid: u32, name: &str) -> String {
    let status = fs::read(format!("/proc/{tid}/status")).unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.unwrap_or_default().trim().into()
}

/// Fails with the reason if a thread must be left alone.
pub fn check(tid: u32) -> Result<()> {
    let is_set = |name| !matches!(status(tid, name).as_str(), "" | "0");
    ensure!(!is_set("TracerPid"), "a debugger or another tracer is attached to it");
    ensure!(!status(tid, "State").starts_with('T'), "it is stopped");
    ensure!(!is_frozen(tid), "it is frozen");
    ensure!(status(tid, "Seccomp") != "1", "it is in strict seccomp mode");
    if status(tid, "x86_Thread_features").contains("shstk") {
        bail!("it has a shadow stack");
    }
    Ok(())
}

fn is_frozen(tid: u32) -> bool {
    let proc_root = Path::new("/proc");
    let hierarchies = Hierarchy::all(proc_root);
    let mut cgroups = hierarchies.iter().filter_map(|it| it.directory_of(proc_root, tid).ok()?);
    cgroups.any(|cgroup| {
        let read = |name| fs::read_to_string(cgroup.join(name)).unwrap_or_default();
        read("freezer.state").starts_with('F') || read("cgroup.events").contains("frozen 1")
    })
}
