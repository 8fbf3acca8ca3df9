//! A BPF program that returns at once, on the tracepoint where ampd sees buffered reads. What it
//! costs is the kernel's, and no tracer there can cost less.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};

use anyhow::{Context, Result};

const LOAD_PROGRAM: libc::c_long = 5;
const OPEN_TRACEPOINT: libc::c_long = 17;
const RAW_TRACEPOINT: u64 = 17;
/// `r0 = 0; exit`
static INSTRUCTIONS: [u64; 2] = [0xb7, 0x95];

/// The program stays attached until the descriptor is closed.
pub fn attach() -> Result<OwnedFd> {
    let kind_and_length = RAW_TRACEPOINT | (INSTRUCTIONS.len() as u64) << 32;
    let (code, licence) = (INSTRUCTIONS.as_ptr() as u64, c"Dual MIT/GPL".as_ptr() as u64);
    let program = bpf(LOAD_PROGRAM, &[kind_and_length, code, licence])?;
    let tracepoint = c"mm_filemap_get_pages".as_ptr() as u64;
    bpf(OPEN_TRACEPOINT, &[tracepoint, program.as_raw_fd() as u64])
}

/// `fields` are the first words of `union bpf_attr`. The kernel takes the rest to be zero.
fn bpf(command: libc::c_long, fields: &[u64]) -> Result<OwnedFd> {
    // SAFETY: both commands only read, from `fields` and from the statics that it points to.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, fields.as_ptr(), size_of_val(fields)) };
    if result < 0 {
        return Err(std::io::Error::last_os_error()).context("cannot attach an empty probe");
    }
    // SAFETY: both commands return a new descriptor, which nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(result as i32) })
}
