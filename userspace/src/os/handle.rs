//! Finding a file without opening it. `O_PATH` neither blocks nor touches a device.

use std::fs::File;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags, Statx, StatxFlags};
use rustix::io::Result;
use rustix::path::Arg;

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

pub fn open(path: impl Arg) -> Result<OwnedFd> {
    rustix::fs::open(path, HANDLE, Mode::empty())
}

pub fn open_at(start: impl AsFd, path: impl Arg, confined: ResolveFlags) -> Result<OwnedFd> {
    rustix::fs::openat2(start, path, HANDLE, Mode::empty(), confined)
}

/// Without `DONT_SYNC`, a network or FUSE filesystem would ask its server.
pub fn status(handle: &OwnedFd, wanted: StatxFlags) -> Result<Statx> {
    rustix::fs::statx(handle, c"", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted)
}

/// Opens the same file for reading, without waiting for a lease.
pub fn reopen(handle: &OwnedFd) -> Result<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(rustix::fs::open(link(handle), flags, Mode::empty())?.into())
}

pub fn link(handle: &OwnedFd) -> String {
    format!("/proc/self/fd/{}", handle.as_raw_fd())
}
