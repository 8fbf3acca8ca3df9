//! Saying why a probe gave up, for `--verbose`. Without it, the verifier removes every call.

use ampd_ebpf::Setting;
use aya_log_ebpf::info;

use crate::kernel::{Object, setting};
use crate::membership::visible_pid;

#[derive(Clone, Copy)]
pub enum Reason {
    RingFull,
    TooManyProcesses,
    ThreadDisplaced,
    NoRoomForStack,
    BufferInUse,
}

#[inline(always)]
pub fn gave_up(reason: Reason) {
    if setting(Setting::Verbose) != 0 {
        log_reason(reason as u32);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn log_reason(reason: u32) -> u32 {
    let pid = visible_pid(Object::current_task());
    if reason == Reason::RingFull as u32 {
        info!((), "process {}: a record is lost, as the ring buffer is full", pid);
    } else if reason == Reason::TooManyProcesses as u32 {
        info!((), "process {}: a new process is not traced, as too many already are", pid);
    } else if reason == Reason::ThreadDisplaced as u32 {
        info!((), "process {}: a miss goes uncounted, as two threads share a table entry", pid);
    } else if reason == Reason::NoRoomForStack as u32 {
        info!((), "process {}: a stack is not copied, as the ring buffer is nearly full", pid);
    } else {
        info!((), "process {}: a name or stack is left out, as another probe has the buffer", pid);
    }
    0
}
