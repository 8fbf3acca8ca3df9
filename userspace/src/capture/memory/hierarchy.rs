//! Where control groups are mounted, and which one a process is in.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use procfs::process::MountInfo;

use crate::events::MemorySource;
use crate::support::proc_paths::proc_directory;

/// One mounted tree of control groups.
#[derive(Clone, Debug)]
pub struct Hierarchy {
    /// Its number in `/proc/PID/cgroup`: 0 for cgroup v2.
    pub id: u32,
    pub mount_point: PathBuf,
    /// The cgroup that appears at the mount point. A container often sees only a subtree.
    root: PathBuf,
    has_memory: bool,
}

impl Hierarchy {
    /// Lists the mounted hierarchies: the memory controller's first, then v2, then the rest.
    pub fn all(proc_root: &Path) -> Vec<Self> {
        let read = |name| {
            let bytes = fs::read(proc_root.join("self").join(name)).unwrap_or_default();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        let memberships = read("cgroup");
        let mut all: Vec<Self> = read("mountinfo")
            .lines()
            .filter(|line| line.contains(" - cgroup"))
            .filter_map(|line| Self::from_mount(&MountInfo::from_line(line).ok()?, &memberships))
            .collect();
        all.sort_by_key(|found| (!found.has_memory, found.id, found.root.components().count()));
        all
    }

    /// The hierarchy that has the memory controller.
    pub fn of_memory(proc_root: &Path) -> Option<Self> {
        Self::all(proc_root).into_iter().find(|hierarchy| hierarchy.has_memory)
    }

    fn from_mount(mount: &MountInfo, memberships: &str) -> Option<Self> {
        let mount_point = unescape(mount.mount_point.to_str()?);
        let (id, has_memory) = if mount.fs_type == "cgroup2" {
            let controllers = fs::read_to_string(mount_point.join("cgroup.controllers")).ok()?;
            (0, controllers.split_whitespace().any(|name| name == "memory"))
        } else {
            let options = &mount.super_options;
            let is_mounted_here = |controller: &str| match controller.split_once('=') {
                Some((key, name)) => options.get(key).is_some_and(|v| v.as_deref() == Some(name)),
                None => options.contains_key(controller),
            };
            let id = memberships.lines().find_map(|line| {
                let mut fields = line.split(':');
                let id = fields.next()?.parse().ok()?;
                fields.next()?.split(',').all(is_mounted_here).then_some(id)
            })?;
            // Another mount may cover this one.
            mount_point
                .join("cgroup.procs")
                .exists()
                .then_some((id, options.contains_key("memory")))?
        };
        Some(Self { id, mount_point, root: unescape(&mount.root), has_memory })
    }

    /// Whether it has the controller for memory, or version 1's for disks.
    pub fn pays_for_reads(&self) -> bool {
        self.has_memory || self.mount_point.join("blkio.reset_stats").exists()
    }

    pub fn source(&self) -> MemorySource {
        if self.id == 0 { MemorySource::CgroupV2 } else { MemorySource::CgroupV1 }
    }

    /// The directory of the cgroup that a process is in, or `None` if this mount does not show it.
    pub fn directory_of(&self, proc_root: &Path, pid: u32) -> io::Result<Option<PathBuf>> {
        let memberships = fs::read(proc_directory(proc_root, pid).join("cgroup"))?;
        let id = self.id.to_string();
        Ok(memberships.split(|&byte| byte == b'\n').find_map(|line| {
            let mut fields = line.splitn(3, |&byte| byte == b':');
            (fields.next()? == id.as_bytes()).then_some(())?;
            self.directory(Path::new(OsStr::from_bytes(fields.nth(1)?)))
        }))
    }

    /// The directory of a cgroup that is named as in `/proc/PID/cgroup`.
    pub fn directory(&self, cgroup: &Path) -> Option<PathBuf> {
        let cgroup = Path::new("/").join(cgroup);
        let below = cgroup.strip_prefix(&self.root).ok()?;
        let stays_inside = below.components().all(|part| matches!(part, Component::Normal(_)));
        stays_inside.then(|| self.mount_point.components().chain(below.components()).collect())
    }

    /// A cgroup's directory and those of its visible ancestors, innermost first.
    pub fn lineage<'a>(&'a self, directory: &'a Path) -> impl Iterator<Item = &'a Path> {
        directory.ancestors().take_while(|ancestor| ancestor.starts_with(&self.mount_point))
    }
}

/// Undoes the escapes of `mountinfo`. systemd's cgroup names often hold backslashes.
fn unescape(field: &str) -> PathBuf {
    field.replace("\\040", " ").replace("\\134", "\\").into()
}
