//! Opens a directory without following links that another user has planted on the way.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use rustix::fs::{CWD, FileType, Mode, OFlags, openat};
use rustix::io::Errno;

use super::explain;
use crate::support::sudo::sudo_caller;

/// As many as the kernel follows in one path.
pub const MAX_LINKS: u32 = 40;

pub fn open(path: &Path) -> Result<OwnedFd> {
    walk(CWD, path, &mut 0)
}

fn walk(start: BorrowedFd<'_>, path: &Path, links_followed: &mut u32) -> Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let first = if path.is_absolute() { "/" } else { "." };
    let mut current = openat(start, first, flags, Mode::empty()).map_err(explain)?;
    for name in path {
        let next = openat(&current, name, flags, Mode::empty()).map_err(explain)?;
        let status = rustix::fs::fstat(&next)?;
        current = match FileType::from_raw_mode(status.st_mode) {
            FileType::Directory => next,
            FileType::Symlink if is_trusted(status.st_uid) => {
                *links_followed += 1;
                ensure!(*links_followed <= MAX_LINKS, "its links form a loop; choose another path");
                let destination = rustix::fs::readlinkat(&next, "", Vec::new())?;
                let destination = Path::new(OsStr::from_bytes(destination.as_bytes()));
                walk(current.as_fd(), destination, links_followed)?
            }
            FileType::Symlink => {
                bail!("{name:?} is another user's symbolic link; name the real directory")
            }
            _ => return Err(explain(Errno::NOTDIR)),
        };
    }
    Ok(current)
}

fn is_trusted(owner: u32) -> bool {
    owner == 0
        || owner == rustix::process::geteuid().as_raw()
        || sudo_caller().is_some_and(|(user, _)| owner == user.as_raw())
}
