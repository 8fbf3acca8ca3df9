//! Attaching loaded programs, and detaching the one for reads from any thread.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use aya::programs::kprobe::KProbeLink;

const RAW_TRACEPOINT_OPEN: libc::c_int = 17;

/// Every attachment. Dropping it detaches them.
#[derive(Default)]
pub struct Links {
    pub lasting: Vec<OwnedFd>,
    pub kprobes: Vec<KProbeLink>,
    pub reads: ReadSwitch,
}

impl Drop for Links {
    fn drop(&mut self) {
        *self.reads.state() = State::default();
    }
}

#[derive(Clone, Default)]
pub struct ReadSwitch(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    program: Option<OwnedFd>,
    link: Option<OwnedFd>,
}

impl ReadSwitch {
    /// Attaches a loaded program.
    pub fn take_charge(&self, program: OwnedFd) -> io::Result<()> {
        self.state().program = Some(program);
        self.set(true)
    }

    pub fn is_usable(&self) -> bool {
        self.state().program.is_some()
    }

    pub fn set(&self, is_attached: bool) -> io::Result<()> {
        let state = &mut *self.state();
        match (&state.program, is_attached) {
            (Some(program), true) if state.link.is_none() => state.link = Some(attach(program)?),
            (_, true) => {}
            (_, false) => state.link = None,
        }
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The program stays attached until the result is closed. aya would keep megabytes for that.
pub fn attach(program: impl AsFd) -> io::Result<OwnedFd> {
    // No name, since the program was loaded for one place; then its descriptor.
    let attributes: [u64; 2] = [0, program.as_fd().as_raw_fd() as u64];
    // SAFETY: the array has the layout of that command's `bpf_attr`, and the size is its own.
    let link = unsafe {
        libc::syscall(libc::SYS_bpf, RAW_TRACEPOINT_OPEN, &attributes, size_of_val(&attributes))
    };
    if link < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(link as i32) })
}
