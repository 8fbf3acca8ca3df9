//! Choosing a thread that a short stop will not disturb.
//!
//! Paths are spelled out, since `proc_path` would answer for an exited thread with another.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use super::x86_64::RESUMABLE_CALLS;
use crate::effects::readahead::not_now::NotNow;
use crate::os::cgroups::hierarchy::Hierarchy;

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
    let call = words.next().map(str::parse::<libc::c_long>);
    let hexadecimal = |word: &str| u64::from_str_radix(word.strip_prefix("0x")?, 16).ok();
    let arguments = std::array::from_fn(|_| words.next().and_then(hexadecimal).unwrap_or(0));
    match call {
        Some(Err(_)) => Activity::Running,
        // A thread that has exited shows this too, with no stack.
        Some(Ok(-1)) if arguments[0] != 0 => Activity::Faulting,
        Some(Ok(call)) if RESUMABLE_CALLS.contains(&call) => Activity::InResumableCall,
        Some(Ok(call @ 0..)) if !may_be_half_done(tid, call, arguments) => {
            Activity::InRepeatableCall
        }
        _ => Activity::Delicate,
    }
}

/// A stop makes such a call return what it has done so far. Any other can be started again.
fn may_be_half_done(tid: u32, call: libc::c_long, arguments: [u64; 4]) -> bool {
    /// `io_pgetevents`, which the C library does not name.
    const SYS_IO_PGETEVENTS: libc::c_long = 333;
    let waits_for_all = |flags: u64| flags & libc::MSG_WAITALL as u64 != 0;
    let is_pipe = |number: u64| {
        let link = fs::read_link(format!("/proc/{tid}/fd/{number}")).unwrap_or_default();
        link.as_os_str().as_encoded_bytes().starts_with(b"pipe:")
    };
    match call {
        libc::SYS_write => arguments[2] > libc::PIPE_BUF as u64 || !is_pipe(arguments[0]),
        libc::SYS_recvfrom => waits_for_all(arguments[3]),
        libc::SYS_recvmsg => waits_for_all(arguments[2]),
        libc::SYS_recvmmsg => arguments[2] > 1 && arguments[3] & libc::MSG_WAITFORONE as u64 == 0,
        libc::SYS_io_getevents | SYS_IO_PGETEVENTS => arguments[1] > 1,
        libc::SYS_io_uring_enter => arguments[1] > 0 || arguments[2] > 1,
        libc::SYS_writev
        | libc::SYS_pwritev2
        | libc::SYS_sendto
        | libc::SYS_sendmsg
        | libc::SYS_sendmmsg
        | libc::SYS_sendfile
        | libc::SYS_close => true,
        _ => false,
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
    ensure!(!is_set("TracerPid"), NotNow("a debugger or another tracer is attached to it"));
    ensure!(!status(tid, "State").starts_with('T'), NotNow("it is stopped"));
    ensure!(!is_frozen(tid), NotNow("it is frozen"));
    ensure!(status(tid, "Seccomp") != "1", "it is in strict seccomp mode");
    ensure!(!status(tid, "x86_Thread_features").contains("shstk"), "it has a shadow stack");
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
