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
    /// Where we stay under version 2, which allows no process beside limited children.
    leaf: Option<Cgroup>,
    throttled: Cgroup,
}

impl Throttle {
    /// Starts throttling reads of `disk`.
    pub fn enter(disk: &Disk, rate: ReadRate) -> Result<Self> {
        let home = directory_of(std::process::id(), "blkio")?;
        let (disk, ReadRate { reads, bytes }) = (disk.number()?, rate);
        let throttle = if is_version_2() {
            let throttled = Cgroup::create_in(nearest_handing_out(&home, &["memory", "io"])?)?;
            write(&throttled.path().join("io.max"), &format!("{disk} riops={reads} rbps={bytes}"))?;
            Self { home, leaf: Some(throttled.child()?), throttled }
        } else {
            let throttled = Cgroup::create_in(&home)?;
            for (name, limit) in [("iops", reads), ("bps", bytes)] {
                let setting = throttled.path().join(format!("blkio.throttle.read_{name}_device"));
                write(&setting, &format!("{disk} {limit}"))?;
            }
            Self { home, leaf: None, throttled }
        };
        move_to(throttle.leaf.as_ref().unwrap_or(&throttle.throttled).path())?;
        Ok(throttle)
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
