//! A limit on how fast this process, and all that it starts, may read a disk.

use std::path::{Path, PathBuf};

use crate::cgroup::{directory_of, is_version_2, nearest_handing_out, write};
use crate::{Cgroup, Disk, Result};

/// How fast a disk may be read.
#[derive(Clone, Copy)]
pub struct ReadRate {
    /// Requests in a second.
    pub reads: u64,
    /// Bytes in a second.
    pub bytes: u64,
}

/// Holds this whole process in a throttled cgroup until it is dropped.
///
/// The processes and [`Cgroup`]s that are made meanwhile share the one allowance. Drop them first.
pub struct Throttle {
    home: PathBuf,
    disk: String,
    /// Where we stay under version 2, which allows no process beside limited children.
    leaf: Option<Cgroup>,
    throttled: Cgroup,
}

impl Throttle {
    /// Starts throttling reads of `disk`.
    pub fn enter(disk: &Disk, rate: ReadRate) -> Result<Self> {
        let home = directory_of(std::process::id(), "blkio")?;
        let disk = disk.number()?;
        let throttle = if is_version_2() {
            let throttled = Cgroup::create_in(nearest_handing_out(&home, &["memory", "io"])?)?;
            Self { home, disk, leaf: Some(throttled.child()?), throttled }
        } else {
            Self { throttled: Cgroup::create_in(&home)?, home, disk, leaf: None }
        };
        throttle.set(rate)?;
        move_to(throttle.leaf.as_ref().unwrap_or(&throttle.throttled).path())?;
        Ok(throttle)
    }

    /// Changes the rate, for reads that are already waiting too.
    pub fn set(&self, ReadRate { reads, bytes }: ReadRate) -> Result {
        let disk = &self.disk;
        if is_version_2() {
            return write(
                &self.path().join("io.max"),
                &format!("{disk} riops={reads} rbps={bytes}"),
            );
        }
        [("iops", reads), ("bps", bytes)].into_iter().try_for_each(|(name, limit)| {
            let setting = self.path().join(format!("blkio.throttle.read_{name}_device"));
            write(&setting, &format!("{disk} {limit}"))
        })
    }

    /// The directory of the cgroup that has the limits.
    pub fn path(&self) -> &Path {
        self.throttled.path()
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        if let Err(error) = move_to(&self.home) {
            eprintln!("cannot leave {:?}: {error:#}", self.path());
        }
    }
}

fn move_to(cgroup: &Path) -> Result {
    write(&cgroup.join("cgroup.procs"), "0")
}
