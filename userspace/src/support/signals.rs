//! The signals that ampd inherits, and those that must not end it.

use std::ffi::c_int;
use std::{mem, ptr};

/// Whether a signal is ignored, as SIGHUP is under `nohup`. Such a signal must not be caught.
pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: all zeroes is a valid `sigaction`, and with no new action the call changes nothing.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction == libc::SIG_IGN
    }
}

/// Makes a signal wait, in this thread and in those that it goes on to start.
pub fn block(signal: c_int) {
    change_mask(libc::SIG_BLOCK, signal);
}

/// Lets this thread take a signal, which it does at once if one has been waiting.
pub fn unblock(signal: c_int) {
    change_mask(libc::SIG_UNBLOCK, signal);
}

fn change_mask(how: c_int, signal: c_int) {
    // SAFETY: all zeroes is an empty signal set, and the calls use only that local.
    unsafe {
        let mut set = mem::zeroed();
        libc::sigaddset(&mut set, signal);
        libc::pthread_sigmask(how, &set, ptr::null_mut());
    }
}
