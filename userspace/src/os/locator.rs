//! Opening a file that the target used, and never any other.
//!
//! A path is only a hint: the target may have put anything there since. So it is opened with
//! `O_PATH`, which neither blocks nor touches a device, and opened for real only once it has
//! proved to be the very inode that the probes saw the target use.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd};

use ampd_ebpf::BTRFS_MAGIC;
use rustix::fs::{FileType, ResolveFlags, StatxFlags};

use super::handle;
use super::maps::MapsLine;
use super::mounts::{MountTable, kernel_device};
use crate::events::Locator;
use crate::support::proc_paths::proc_path;
use crate::support::text::base_name;

pub(super) const OVERLAY_MAGIC: u64 = 0x794c_7630;
/// How many of a process's descriptors are searched for a file that has lost its name.
const MAX_DESCRIPTORS: usize = 4096;

impl Locator {
    pub fn open(&self) -> Option<File> {
        self.open_by_path().or_else(|| self.open_through_reader())
    }

    pub fn open_by_path(&self) -> Option<File> {
        self.open_unless(|_| false)
    }

    /// By its path. `is_unwanted` sees it before it is really opened.
    pub fn open_unless(&self, is_unwanted: impl FnOnce(&OwnedFd) -> bool) -> Option<File> {
        let root = if self.under_reader { proc_path(self.reader, "root") } else { "/".into() };
        let confined = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
        let found = handle::open_at(handle::open(root).ok()?, &*self.path, confined).ok()?;
        (!is_unwanted(&found)).then(|| self.reopen(&found))?
    }

    /// Opens the file through one of its reader's descriptors or mappings, deleted or not.
    fn open_through_reader(&self) -> Option<File> {
        ["fd", "map_files"].into_iter().find_map(|directory| {
            let links = std::fs::read_dir(proc_path(self.reader, directory)).ok()?;
            links.flatten().take(MAX_DESCRIPTORS).find_map(|link| self.open_link(link.path()))
        })
    }

    /// Opens the file through a link in procfs.
    pub fn open_link(&self, link: impl rustix::path::Arg) -> Option<File> {
        self.reopen(&handle::open(link).ok()?)
    }

    /// Whether a link in procfs leads to the file.
    pub fn is_at(&self, link: impl rustix::path::Arg) -> bool {
        handle::open(link).is_ok_and(|found| self.is_open_as(&found))
    }

    pub fn is_open_as(&self, found: &OwnedFd) -> bool {
        handle::status(found, StatxFlags::TYPE | StatxFlags::INO).is_ok_and(|status| {
            let device = kernel_device(status.stx_dev_major, status.stx_dev_minor);
            FileType::from_raw_mode(status.stx_mode.into()).is_file()
                && status.stx_ino == self.inode
                && (device == self.device || self.is_behind(found))
        })
    }

    /// An overlay shows its own device in a process's mappings, so there the name must do.
    pub fn is_mapped_by(&self, line: &MapsLine) -> bool {
        line.inode == self.inode
            && (line.device == self.device || base_name(line.path) == base_name(&self.path))
    }

    fn reopen(&self, found: &OwnedFd) -> Option<File> {
        let file = self.is_open_as(found).then(|| handle::reopen(found))?.ok()?;
        let reused = self.generation.zip(generation(&file)).is_some_and(|(ours, its)| ours != its);
        (!reused).then_some(file)
    }

    /// btrfs and overlayfs show `stat` a device of their own. The mount must then vouch for it.
    fn is_behind(&self, found: &OwnedFd) -> bool {
        match rustix::fs::fstatfs(found).map(|filesystem| filesystem.f_type as u64) {
            Ok(BTRFS_MAGIC) => self.mount_device(found) == Some(self.device),
            Ok(OVERLAY_MAGIC) => {
                let name = std::fs::read_link(handle::link(found)).unwrap_or_default();
                let name = name.as_os_str().as_encoded_bytes();
                let name = name.strip_suffix(b" (deleted)").unwrap_or(name);
                base_name(name) == base_name(&self.path)
            }
            _ => false,
        }
    }

    fn mount_device(&self, found: &OwnedFd) -> Option<u32> {
        let status = handle::status(found, StatxFlags::MNT_ID).ok()?;
        let mut tables = [std::process::id(), self.reader].into_iter().filter_map(MountTable::of);
        tables.find_map(|table| table.device_of(status.stx_mnt_id))
    }
}

fn generation(file: &File) -> Option<u32> {
    let mut generation: libc::c_long = 0;
    // SAFETY: this request writes at most one `long` through the pointer.
    let result = unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETVERSION, &mut generation) };
    (result == 0).then_some(generation as u32)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{MetadataExt, symlink};
    use std::path::Path;

    use rustix::fs::{Mode, major, minor};

    use super::*;

    fn locate(path: &Path) -> Locator {
        let status = path.metadata().unwrap();
        Locator {
            path: path.canonicalize().unwrap().as_os_str().as_encoded_bytes().into(),
            under_reader: false,
            reader: std::process::id(),
            device: kernel_device(major(status.dev()), minor(status.dev())),
            inode: status.ino(),
            generation: generation(&File::open(path).unwrap()),
        }
    }

    #[test]
    fn nothing_put_in_a_files_place_is_opened() {
        let directory = tempfile::tempdir().unwrap();
        let (path, other) = (directory.path().join("data"), directory.path().join("other"));
        std::fs::write(&path, "data").unwrap();
        std::fs::write(&other, "other").unwrap();
        let locator = locate(&path);
        assert!(locator.open_by_path().is_some());
        let held = File::open(&path).unwrap();

        let swaps: [&dyn Fn(); 3] = [
            &|| symlink(&other, &path).unwrap(),
            &|| rustix::fs::mkfifoat(rustix::fs::CWD, &path, Mode::RWXU).unwrap(),
            &|| std::fs::hard_link(&other, &path).unwrap(),
        ];
        for swap in swaps {
            std::fs::remove_file(&path).unwrap();
            swap();
            assert!(locator.open_by_path().is_none());
        }
        let deleted = locator.open_through_reader().unwrap();
        assert_eq!(deleted.metadata().unwrap().ino(), held.metadata().unwrap().ino());
    }
}
