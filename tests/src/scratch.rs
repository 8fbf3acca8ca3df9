//! Files of real data on a disk, and their place in the page cache.

use std::fs::{self, File, Permissions};
use std::ops::Range;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};
use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

use crate::{MIB, PAGE, Result, content, locate};

/// A directory for a test's files, which any user may read.
pub struct Scratch {
    path: PathBuf,
    _removed_on_drop: Option<TempDir>,
}

impl Scratch {
    /// A temporary directory on a disk: under `AMPD_SCRATCH`, or else `/var/tmp`.
    pub fn new() -> Result<Self> {
        let parent = PathBuf::from(std::env::var_os("AMPD_SCRATCH").unwrap_or("/var/tmp".into()));
        let filesystem = rustix::fs::statfs(&parent).with_context(|| format!("{parent:?}"))?;
        ensure!(
            filesystem.f_type != libc::TMPFS_MAGIC,
            "{parent:?} is in memory; set AMPD_SCRATCH to a directory on a disk"
        );
        Self::under(&parent)
    }

    /// A temporary directory under `parent`, on whatever filesystem that is.
    pub fn under(parent: &Path) -> Result<Self> {
        let directory = tempfile::Builder::new().prefix("ampd-test-").tempdir_in(parent)?;
        fs::set_permissions(&directory, Permissions::from_mode(0o755))?;
        Ok(Self { path: directory.path().canonicalize()?, _removed_on_drop: Some(directory) })
    }

    /// The directory at `path`, made if need be and never removed.
    pub fn kept(path: &Path) -> Result<Self> {
        fs::create_dir_all(path).with_context(|| format!("cannot create {path:?}"))?;
        Ok(Self { path: path.canonicalize()?, _removed_on_drop: None })
    }

    /// The directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The path of `name` in the directory.
    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }

    /// Makes a data file that is wholly on disk and not cached.
    pub fn file(&self, name: impl AsRef<Path>, bytes: u64) -> Result<PathBuf> {
        self.file_with_hole(name, 0..bytes)
    }

    /// As [`Self::file`], with a hole before `data`.
    pub fn file_with_hole(&self, name: impl AsRef<Path>, data: Range<u64>) -> Result<PathBuf> {
        let path = self.join(name);
        write_content(&path, data)?.sync_all()?;
        evict(&path)?;
        Ok(path)
    }

    /// Makes a directory of `count` data files, all on disk and none cached.
    pub fn files(&self, name: &str, count: u64, bytes_each: u64) -> Result<PathBuf> {
        let directory = self.join(name);
        fs::create_dir_all(&directory)?;
        for number in 0..count {
            write_content(&directory.join(format!("{number:06}")), 0..bytes_each)?;
        }
        rustix::fs::syncfs(File::open(&directory)?)?;
        evict(&directory)?;
        Ok(directory)
    }

    /// A command that runs in the directory.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.path);
        command
    }

    /// The workload binary with these space-separated arguments, run in the directory.
    pub fn workload(&self, arguments: &str) -> Command {
        let mut command = self.command(locate::workload());
        command.args(arguments.split_whitespace());
        command
    }

    /// A shell script that stops at its first failure. `$WORKLOAD` is the workload binary.
    pub fn shell(&self, script: &str) -> Command {
        let mut command = self.command("sh");
        command.args(["-ec", script]).env("WORKLOAD", locate::workload());
        command
    }

    /// A shell that runs `dd` over the file `name` again and again.
    pub fn dd_loop(&self, name: &str, passes: u32) -> Command {
        let dd = format!("dd if={name} of=/dev/null bs=1M 2>/dev/null");
        self.shell(&format!("i=0; while [ $i -lt {passes} ]; do {dd}; i=$((i + 1)); done"))
    }
}

fn write_content(path: &Path, data: Range<u64>) -> Result<File> {
    let file = File::create(path).with_context(|| format!("cannot create {path:?}"))?;
    let mut buffer = vec![0; MIB.min(data.end - data.start) as usize];
    for offset in data.clone().step_by(MIB as usize) {
        let piece = &mut buffer[..MIB.min(data.end - offset) as usize];
        content::fill(piece, offset);
        file.write_all_at(piece, offset)?;
    }
    Ok(file)
}

/// The regular files at or under `path`, in order of name.
pub fn files_under(path: &Path) -> Result<Vec<PathBuf>> {
    if fs::metadata(path).with_context(|| format!("{path:?}"))?.is_file() {
        return Ok(vec![path.to_owned()]);
    }
    let mut files = Vec::new();
    for entry in fs::read_dir(path)? {
        let entry = entry?;
        match entry.file_type()? {
            kind if kind.is_dir() => files.extend(files_under(&entry.path())?),
            kind if kind.is_file() => files.push(entry.path()),
            _ => {}
        }
    }
    files.sort_by(|a, b| a.as_os_str().cmp(b.as_os_str()));
    Ok(files)
}

/// Drops the files at or under `path` from the page cache, and no others.
pub fn evict(path: &Path) -> Result {
    for path in files_under(path)? {
        let file = File::open(&path)?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
        // Dirty pages stay. Syncing only then saves a disk flush for each file of a large tree.
        if cached_in(&file)? > 0 {
            file.sync_data()?;
            fadvise(&file, 0, None, Advice::DontNeed)?;
        }
    }
    Ok(())
}

/// How much of the file is in the page cache.
pub fn cached_bytes(path: &Path) -> Result<u64> {
    cached_in(&File::open(path)?)
}

fn cached_in(file: &File) -> Result<u64> {
    // SAFETY: the mapping is never read, so a change to the file cannot be observed through it.
    let map = unsafe { memmap2::Mmap::map(file) }?;
    let mut pages = vec![0u8; map.len().div_ceil(PAGE as usize)];
    // SAFETY: the range is the live mapping, and `pages` has one byte for each of its pages.
    let failed = unsafe { libc::mincore(map.as_ptr() as _, map.len(), pages.as_mut_ptr()) } != 0;
    ensure!(!failed, "mincore: {}", std::io::Error::last_os_error());
    Ok(pages.iter().filter(|&&page| page & 1 == 1).count() as u64 * PAGE)
}
