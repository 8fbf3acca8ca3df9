//! Finding the directories that an overlay's layers are.
//!
//! The probes see a file of an overlay as the file in its layer. A mount table has the layers only as
//! the process that mounted them spelt them: through links, as Docker and Podman do, or relative to
//! a directory that is not recorded, as all runtimes do for an image of many layers.

use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;

use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags, StatxFlags};

use crate::support::proc_paths::proc_path;

const HANDLE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// The ID of the mount that has a layer of this name in a process's view, and its real path there.
pub fn resolve(pid: u32, name: &[u8]) -> Option<(u64, Vec<u8>)> {
    let layer = open_under_root(pid, name.strip_prefix(b"/")?)?;
    let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
    let mount = rustix::fs::statx(&layer, c"", flags, StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let path = std::fs::read_link(format!("/proc/self/fd/{}", layer.as_raw_fd())).ok()?;
    Some((mount, path.into_os_string().into_vec()))
}

/// The start of a file's `path` that is its layer, if the overlay at `point` shows it by the rest.
pub fn find_by_file<'a>(pid: u32, point: &[u8], path: &'a [u8], inode: u64) -> Option<&'a [u8]> {
    let overlay = open_under_root(pid, &[point, b"/"].concat())?;
    let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let shows_it = |rest: &[u8]| {
        let found = rustix::fs::openat2(&overlay, rest, HANDLE, Mode::empty(), confined);
        // An overlay may put the number of the layer's filesystem in the highest bits.
        found.and_then(rustix::fs::fstat).is_ok_and(|it| it.st_ino as u32 == inode as u32)
    };
    let slash = (0..path.len()).find(|&at| path[at] == b'/' && shows_it(&path[at + 1..]))?;
    Some(&path[..slash])
}

fn open_under_root(pid: u32, path: &[u8]) -> Option<OwnedFd> {
    let root = rustix::fs::open(proc_path(pid, "root"), HANDLE, Mode::empty()).ok()?;
    let confined = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    rustix::fs::openat2(root, path, HANDLE | OFlags::DIRECTORY, Mode::empty(), confined).ok()
}
