//! The disk that holds a file, as sysfs describes it.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use rustix::fs::{major, minor};

use crate::{KIB, Result};

/// A whole block device.
pub struct Disk {
    sysfs: PathBuf,
}

impl Disk {
    /// The disk under `path`. Filesystems such as btrfs, overlayfs and NFS name none.
    pub fn holding(path: &Path) -> Result<Self> {
        let device = fs::metadata(path).with_context(|| format!("{path:?}"))?.dev();
        let mut sysfs =
            fs::canonicalize(format!("/sys/dev/block/{}:{}", major(device), minor(device)))
                .with_context(|| format!("the filesystem of {path:?} names no block device"))?;
        if sysfs.join("partition").exists() {
            sysfs.pop();
        }
        Ok(Self { sysfs })
    }

    /// Its major and minor numbers, as in `8:0`.
    pub fn number(&self) -> Result<String> {
        self.read("dev")
    }

    /// Its readahead, in bytes.
    pub fn readahead(&self) -> Result<u64> {
        Ok(self.read("queue/read_ahead_kb")?.parse::<u64>()? * KIB)
    }

    fn read(&self, name: &str) -> Result<String> {
        let path = self.sysfs.join(name);
        Ok(fs::read_to_string(&path).with_context(|| format!("{path:?}"))?.trim().to_owned())
    }
}
