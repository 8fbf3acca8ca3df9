//! The filesystem as a target sees it, so that a path from it never borrows ampd's privileges.

use std::fs::File;
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::{Context, Result};
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, ResolveFlags, StatxFlags, openat, statat};
use rustix::io::Errno;

use super::credentials::Credentials;
use super::process::Status;
use crate::os::handle;
use crate::support::proc_paths::proc_path;

const DIRECTORY: OFlags = OFlags::PATH.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// Filesystems whose files look regular, yet whose reads can block for ever or have effects.
const UNSAFE_TO_READ: [libc::c_long; 5] = [
    libc::PROC_SUPER_MAGIC,
    libc::SYSFS_MAGIC,
    libc::DEBUGFS_MAGIC,
    libc::TRACEFS_MAGIC,
    libc::FUSE_SUPER_MAGIC,
];

/// A process's root directory and credentials. It stays usable after the process has gone, and
/// keeps that root's filesystem busy until it is dropped.
#[derive(Debug)]
pub struct View {
    /// `None` for ampd's own root.
    root: Option<OwnedFd>,
    pub credentials: Credentials,
    /// The ID that the process knows itself by.
    pub inner_pid: Option<u32>,
}

impl View {
    /// Captures the view of a live process.
    pub fn of(pid: u32) -> Result<Self> {
        let capture = || {
            // Everything comes through one descriptor, so a reused ID cannot mix two processes.
            let process = openat(CWD, proc_path(pid, ""), DIRECTORY, Mode::empty())?;
            let root = openat(&process, "root", DIRECTORY, Mode::empty())?;
            let status = openat(&process, "status", OFlags::CLOEXEC, Mode::empty())?;
            let status = Status::read(File::from(status))?;
            // A kernel without user namespaces has neither link.
            let theirs = statat(&process, "ns/user", AtFlags::empty()).map(|ns| ns.st_ino);
            let ours = rustix::fs::stat("/proc/self/ns/user").map(|ns| ns.st_ino);
            let credentials = Credentials::from_status(&status, theirs == ours)
                .context("its status has no credentials")?;
            let inner_pid = status.numbers("NStgid").last().or(Some(pid));
            anyhow::Ok(Self { root: Some(root), credentials, inner_pid })
        };
        capture().with_context(|| format!("cannot inspect process {pid}"))
    }

    /// ampd's own root, for a process that has gone unseen. It opens only what anyone could.
    pub fn host() -> Self {
        Self { root: None, credentials: Credentials::least(), inner_pid: None }
    }

    /// Opens for reading a regular file that the process could open itself. Links resolve under
    /// its root. A pipe or device is never opened, and a lease is not waited for.
    pub fn open(&self, path: impl AsRef<Path>) -> io::Result<File> {
        self.open_unless(path, |_| false)
    }

    /// The same, with a last look at what the path has led to.
    pub fn open_unless(
        &self,
        path: impl AsRef<Path>,
        is_unwanted: impl FnOnce(&OwnedFd) -> bool,
    ) -> io::Result<File> {
        let root = self.root()?;
        self.credentials.assume(|| {
            let found = find(&root, path.as_ref(), FileType::RegularFile)?;
            if is_unwanted(&found) {
                return Err(io::ErrorKind::WouldBlock.into());
            }
            Ok(handle::reopen(&found)?)
        })
    }

    /// Likewise a directory, if it is on the same mount as `beside`. Also gives that mount's ID.
    pub fn open_directory(
        &self,
        path: impl AsRef<Path>,
        beside: impl AsRef<Path>,
    ) -> io::Result<(File, u64)> {
        let root = self.root()?;
        let mount = |it: &OwnedFd| handle::status(it, StatxFlags::MNT_ID).map(|it| it.stx_mnt_id);
        self.credentials.assume(|| {
            let found = find(&root, path.as_ref(), FileType::Directory)?;
            if mount(&found)? != mount(&resolve(&root, beside.as_ref())?)? {
                return Err(io::ErrorKind::CrossesDevices.into());
            }
            Ok((handle::reopen(&found)?, mount(&found)?))
        })
    }

    fn root(&self) -> io::Result<OwnedFd> {
        self.root.as_ref().map_or_else(|| Ok(handle::open("/")?), OwnedFd::try_clone)
    }
}

fn find(root: &OwnedFd, path: &Path, kind: FileType) -> io::Result<OwnedFd> {
    let found = resolve(root, path)?;
    let filesystem = rustix::fs::fstatfs(&found)?.f_type as libc::c_long;
    if UNSAFE_TO_READ.contains(&filesystem)
        || FileType::from_raw_mode(rustix::fs::fstat(&found)?.st_mode) != kind
    {
        return Err(io::Error::new(io::ErrorKind::InvalidInput, "not a regular file"));
    }
    Ok(found)
}

fn resolve(root: &OwnedFd, path: &Path) -> rustix::io::Result<OwnedFd> {
    let confined = ResolveFlags::IN_ROOT | ResolveFlags::NO_MAGICLINKS;
    // A rename anywhere on the machine makes the kernel give up on a path with `..` in it.
    let mut attempts = std::iter::repeat_with(|| handle::open_at(root, path, confined)).take(8);
    attempts.find(|outcome| !matches!(outcome, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
}
