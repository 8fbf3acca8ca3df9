//! Finding the directories that an overlay's layers are.
//!
//! The probes see a file of an overlay as the file in its layer. A mount table has the layers only as
//! the process that mounted them spelt them: through links, as Docker and Podman do, or relative to
//! a directory that is not recorded, as all runtimes do for an image of many layers.

use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;

use rustix::fs::{ResolveFlags, StatxFlags};

use super::handle;
use crate::support::proc_paths::proc_path;

/// The ID of the mount that has a layer of this name in a process's view, and its real path there.
pub fn resolve(pid: u32, name: &[u8]) -> Option<(u64, Vec<u8>)> {
    let layer = open_directory(pid, name.strip_prefix(b"/")?)?;
    let mount = handle::status(&layer, StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let path = std::fs::read_link(handle::link(&layer)).ok()?;
    Some((mount, path.into_os_string().into_vec()))
}

/// The start of a file's `path` that is its layer, if the overlay at `point` shows it by the rest.
pub fn find_by_file<'a>(pid: u32, point: &[u8], path: &'a [u8], inode: u64) -> Option<&'a [u8]> {
    let overlay = open_directory(pid, point)?;
    let confined = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS | ResolveFlags::NO_XDEV;
    let shows_it = |rest: &[u8]| {
        let found = handle::open_at(&overlay, rest, confined);
        // An overlay may put the number of the layer's filesystem in the highest bits.
        found.and_then(rustix::fs::fstat).is_ok_and(|it| it.st_ino as u32 == inode as u32)
    };
    let slash = (0..path.len()).find(|&at| path[at] == b'/' && shows_it(&path[at + 1..]))?;
    Some(&path[..slash])
}

fn open_directory(pid: u32, path: &[u8]) -> Option<OwnedFd> {
    let root = handle::open(proc_path(pid, "root")).ok()?;
    let confined = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    handle::open_at(root, [path, b"/"].concat(), confined).ok()
}
