//! Files that ampd writes. They hold private paths and stacks, and root writes them where others
//! may have planted links, so each is a new file, renamed into a directory that is held open.

mod directory;
mod identity;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{BufWriter, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

pub use self::identity::refuse_to_replace;
use crate::support::sudo::sudo_caller;

/// The last is in memory, for when the only disk is full.
const FALLBACK_DIRECTORIES: [&str; 3] = ["/var/tmp", "/tmp", "/dev/shm"];

/// A place for a report or recording, known to be writable.
#[derive(Debug)]
pub struct ReportFile {
    path: PathBuf,
    directory: OwnedFd,
    name: OsString,
}

impl ReportFile {
    /// Checks that `path` can be written, and leaves any file that is there untouched.
    pub fn prepare(path: &Path) -> Result<Self> {
        Self::locate(path).with_context(|| cannot_write(path))
    }

    /// Replaces the file with what `fill` writes. On any failure the previous file stays.
    pub fn write(&self, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
        let replace = || {
            let draft = Draft::create(self)?;
            let mut writer = BufWriter::new(&draft.file);
            fill(&mut writer)?;
            writer.flush()?;
            draft.file.sync_data()?;
            draft.rename()
        };
        replace().with_context(|| cannot_write(&self.path))
    }

    /// An empty file to write to over time. The previous file stays until this one is published.
    pub fn draft(&self) -> Result<Draft<'_>> {
        Draft::create(self).with_context(|| cannot_write(&self.path))
    }

    /// The file that is there now, if any. A link is not followed, and a pipe is not waited for.
    pub fn open_existing(&self) -> std::io::Result<Option<File>> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        match rustix::fs::openat(&self.directory, &self.name, flags, Mode::empty()) {
            Err(Errno::NOENT) => Ok(None),
            opened => Ok(Some(opened?.into())),
        }
    }

    fn locate(path: &Path) -> Result<Self> {
        let ends_in_name = |name: &&OsStr| path.as_os_str().as_bytes().ends_with(name.as_bytes());
        let name = path.file_name().filter(ends_in_name);
        let name = name.context("it names a directory; add a file name")?.to_owned();
        let directory = directory::open(path.parent().unwrap_or(Path::new("")))?;
        let place = Self { path: path.to_owned(), directory, name };
        if place.check_replaceable()? == Some(FileType::Symlink) {
            bail!("it is a symbolic link, which ampd does not follow; name the file itself");
        }
        Draft::create(&place)?;
        Ok(place)
    }

    /// Refuses to replace anything but a file or a link, and returns what is there.
    fn check_replaceable(&self) -> Result<Option<FileType>> {
        match rustix::fs::statat(&self.directory, &self.name, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(status) => match FileType::from_raw_mode(status.st_mode) {
                kind @ (FileType::RegularFile | FileType::Symlink) => Ok(Some(kind)),
                FileType::Directory => bail!("it is a directory; add a file name"),
                _ => bail!("it is a device, pipe or socket; name a regular file"),
            },
            Err(Errno::NOENT) => Ok(None),
            Err(error) => Err(explain(error)),
        }
    }
}

/// Writes a new private file in the first temporary directory that takes it, and returns its path.
/// Others can write there too, so its name is one that they cannot guess.
pub fn write_fallback(
    extension: &str,
    fill: impl Fn(&mut dyn Write) -> Result<()>,
) -> Option<PathBuf> {
    let chosen = std::env::var_os("TMPDIR").map(PathBuf::from);
    chosen.into_iter().chain(FALLBACK_DIRECTORIES.map(PathBuf::from)).find_map(|directory| {
        let name =
            format!("ampd-report-{:016x}{extension}", RandomState::new().hash_one(&directory));
        let path = std::path::absolute(directory.join(name)).ok()?;
        ReportFile::locate(&path).ok()?.write(&fill).ok().map(|()| path)
    })
}

/// A new file beside its destination, removed unless it is published. Only the user who called sudo
/// can read it.
pub struct Draft<'a> {
    place: &'a ReportFile,
    name: String,
    pub file: File,
}

impl<'a> Draft<'a> {
    fn create(place: &'a ReportFile) -> Result<Self> {
        let name = format!(".ampd-{:016x}.tmp", RandomState::new().hash_one(&place.name));
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let private = Mode::RUSR | Mode::WUSR;
        let file = rustix::fs::openat(&place.directory, &name, flags, private).map_err(explain)?;
        if let Some((user, group)) = sudo_caller() {
            // FAT and NFS with root squashing refuse this; the report is still worth having.
            let _ = rustix::fs::fchown(&file, Some(user), Some(group));
        }
        Ok(Self { place, name, file: file.into() })
    }

    /// Gives it its name. It can still be written to.
    pub fn publish(self) -> Result<()> {
        self.rename().with_context(|| cannot_write(&self.place.path))
    }

    fn rename(&self) -> Result<()> {
        let ReportFile { directory, name, .. } = self.place;
        self.place.check_replaceable()?;
        rustix::fs::renameat(directory, &self.name, directory, name).map_err(explain)
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // Once published, the name is gone and this does nothing.
        let _ = rustix::fs::unlinkat(&self.place.directory, &self.name, AtFlags::empty());
    }
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.to_string_lossy().escape_debug())
}

fn explain(error: Errno) -> anyhow::Error {
    match error {
        Errno::NOENT => anyhow!("its directory is missing or takes no files; choose another path"),
        Errno::NOTDIR => anyhow!("part of the path is not a directory; choose another path"),
        Errno::ACCESS | Errno::PERM => anyhow!("permission denied; choose another directory"),
        Errno::ROFS => anyhow!("the filesystem is read-only; choose another directory"),
        Errno::NOSPC | Errno::DQUOT => anyhow!("the disk is full; free some space"),
        other => anyhow!("{other}; choose another path"),
    }
}
