//! The guest's root filesystem: BusyBox, and the host's own programs with their libraries.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::locate::on_path;
use anyhow::{Context, Result};
use tempfile::{NamedTempFile, TempDir};

use crate::tools;

/// The tests trace these, so they must be the distribution's and not BusyBox's.
const REAL_PROGRAMS: [&str; 5] = ["sh", "dd", "cat", "setpriv", "unshare"];

pub struct Disk {
    root: TempDir,
}

impl Disk {
    pub fn new() -> Result<Self> {
        let disk = Self { root: tempfile::tempdir_in(tools::target_directory())? };
        for directory in ["dev", "etc", "proc", "run", "sys", "tmp", "usr/bin", "var/tmp"] {
            fs::create_dir_all(disk.root.path().join(directory))?;
        }
        std::os::unix::fs::symlink("usr/bin", disk.root.path().join("bin"))?;
        for program in REAL_PROGRAMS.iter().chain(&["busybox"]) {
            disk.install_from_path(program.as_ref())?;
        }
        Ok(disk)
    }

    /// Installs a program that is named by its path, or found on `PATH`.
    pub fn install_from_path(&self, program: &Path) -> Result<()> {
        let name = program.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let has_directory = program.components().count() > 1;
        let found = if has_directory { Some(program.to_owned()) } else { on_path(name) };
        self.install(&found.with_context(|| format!("{program:?} is not installed"))?, name)
    }

    pub fn install(&self, program: &Path, name: &str) -> Result<()> {
        self.copy(program, &Path::new("/usr/bin").join(name))?;
        // ldd fails on a static program, which needs nothing.
        let listing = tools::output(Command::new("ldd").arg(program)).unwrap_or_default();
        let libraries = listing.split_whitespace().filter(|word| word.starts_with('/'));
        libraries.map(PathBuf::from).try_for_each(|library| self.copy(&library, &library))
    }

    pub fn copy(&self, source: &Path, destination: &Path) -> Result<()> {
        let destination = self.root.path().join(destination.strip_prefix("/")?);
        fs::create_dir_all(destination.parent().context("a file has a directory")?)?;
        fs::copy(source, destination).with_context(|| format!("cannot copy {source:?}"))?;
        Ok(())
    }

    /// Makes the sparse ext4 image of a guest whose first process is `init`, which runs `job`.
    pub fn seal(self, init: &str, job: &str) -> Result<NamedTempFile> {
        for (name, script) in [("init", init), ("job", job)] {
            let path = self.root.path().join(name);
            fs::write(&path, script)?;
            fs::set_permissions(path, Permissions::from_mode(0o755))?;
        }
        let image = NamedTempFile::new_in(tools::target_directory())?;
        let mut mke2fs = Command::new(on_path("mke2fs").unwrap_or("/sbin/mke2fs".into()));
        mke2fs.args(["-q", "-F", "-t", "ext4", "-b", "4096", "-O", "^has_journal", "-d"]);
        tools::output(mke2fs.args([self.root.path(), image.path()]).arg("8G"))?;
        Ok(image)
    }
}
