//! Keeps two ampd instances from advising the same memory.
//!
//! Each domain is one byte of a file that only root can open. The kernel releases the lock on it
//! however its holder ends. The locks are shared ones, so that an ampd without root, which can
//! read any file and write none, takes part too.

use std::fs::{DirBuilder, File};
use std::hash::Hash;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use nix::fcntl::{F_OFD_GETLK, F_OFD_SETLK, fcntl};
use rustix::fs::{Mode, OFlags};

const DIRECTORY: &str = "/run/ampd";

/// The sole right to advise one memory domain, until it is dropped.
#[derive(Debug)]
pub struct AdviceLock(Option<File>);

impl AdviceLock {
    /// Returns `None` while another holds the lock for `key`. Where no lock can be had at all, as
    /// with a read-only `/run`, advice goes ahead; `ampd doctor` warns of that.
    pub fn try_take(key: &impl Hash) -> Option<Self> {
        Self::try_take_in(Path::new(DIRECTORY), key)
    }

    /// Checks that instances can see each other's locks.
    pub fn check() -> io::Result<()> {
        open(Path::new(DIRECTORY)).map(drop)
    }

    pub(super) fn try_take_in(directory: &Path, key: &impl Hash) -> Option<Self> {
        let mut hasher = crc32fast::Hasher::new();
        key.hash(&mut hasher);
        let byte = hasher.finalize().into();
        let claim = || {
            let file = open(directory)?;
            // This lock on the whole file makes the test and the claim one step.
            file.lock()?;
            let mut obstacle = range(libc::F_WRLCK, byte, 1);
            fcntl(&file, F_OFD_GETLK(&mut obstacle))?;
            let is_free = i32::from(obstacle.l_type) == libc::F_UNLCK;
            if is_free {
                fcntl(&file, F_OFD_SETLK(&range(libc::F_RDLCK, byte, 1)))?;
            }
            file.unlock()?;
            io::Result::Ok(is_free.then(|| Self(Some(file))))
        };
        claim().unwrap_or(Some(Self(None)))
    }
}

impl Drop for AdviceLock {
    fn drop(&mut self) {
        // Closing is not enough while a forked child shares the descriptor.
        if let Some(file) = &self.0 {
            let _ = fcntl(file, F_OFD_SETLK(&range(libc::F_UNLCK, 0, 0)));
        }
    }
}

fn open(directory: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
    let flags = OFlags::RDONLY | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(rustix::fs::open(directory.join("advice.lock"), flags, Mode::RUSR | Mode::WUSR)?.into())
}

/// A length of 0 is the whole file.
fn range(kind: i32, l_start: i64, l_len: i64) -> libc::flock {
    libc::flock { l_type: kind as i16, l_whence: libc::SEEK_SET as i16, l_start, l_len, l_pid: 0 }
}
