//! Which files must not be opened, since that would break a lease on them.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::StatxFlags;

use super::handle;

/// Reading the kernel's list holds up every lock on the machine for a moment.
const LIFE: Duration = Duration::from_millis(500);

/// A file's device and inode.
type Leased = ((u32, u32), u64);

#[derive(Default)]
pub struct Leases(Mutex<Option<(Instant, Arc<[Leased]>)>>);

impl Leases {
    /// A program that holds one write lease may take another at any time, so its whole filesystem counts.
    /// btrfs and overlays show a device of their own, and there the inode must do.
    pub fn may_cover(&self, file: &OwnedFd) -> bool {
        let Ok(status) = handle::status(file, StatxFlags::INO) else { return true };
        let device = (status.stx_dev_major, status.stx_dev_minor);
        self.all().iter().any(|it| it.0 == device || it.1 == status.stx_ino)
    }

    fn all(&self) -> Arc<[Leased]> {
        let read = || for_writing(&std::fs::read_to_string("/proc/locks").unwrap_or_default());
        let mut latest = self.0.lock();
        match &mut *latest {
            Some((at, known)) if at.elapsed() < LIFE => known.clone(),
            // Meanwhile the other threads go on with the old list.
            Some((at, _)) if at.elapsed() < 2 * LIFE => {
                *at = Instant::now();
                drop(latest);
                let fresh = read();
                self.0.lock().insert((Instant::now(), fresh)).1.clone()
            }
            _ => latest.insert((Instant::now(), read())).1.clone(),
        }
    }
}

/// Opening a file to read it breaks no other kind.
fn for_writing(locks: &str) -> Arc<[Leased]> {
    let leased = |line: &str| {
        let words = Vec::from_iter(line.split_ascii_whitespace());
        let [_, "LEASE" | "DELEG", _, "WRITE", _, file, ..] = words[..] else { return None };
        let mut numbers = file.split(':');
        let mut part = || u32::from_str_radix(numbers.next()?, 16).ok();
        Some(((part()?, part()?), numbers.next()?.parse().ok()?))
    };
    locks.lines().filter_map(leased).collect()
}

#[test]
fn only_write_leases_and_delegations_count() {
    let locks = "1: POSIX  ADVISORY  WRITE 12 fe:00:5 0 EOF\n2: LEASE  ACTIVE    READ 12 fe:00:6 0 EOF\n\
                 3: LEASE  ACTIVE    WRITE 12 fe:1a:7 0 EOF\n4: DELEG  ACTIVE    WRITE 9 103:02:8 0 EOF";
    assert_eq!(*for_writing(locks), [((0xfe, 0x1a), 7), ((0x103, 2), 8)]);
}
