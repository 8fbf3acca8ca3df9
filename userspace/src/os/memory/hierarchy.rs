//! Where control groups are mounted, and which one a process is in.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use procfs::process::MountInfo;

use crate::events::MemorySource;
use crate::os::cgroups::tree;
use crate::support::proc_paths::proc_directory;

/// One mounted tree of control groups.
#[derive(Clone, Debug)]
pub struct Hierarchy {
    /// Its number in `/proc/PID/cgroup`: 0 for cgroup v2.
    pub id: u32,
    pub mount_point: PathBuf,
    /// The outermost cgroup in view, as procfs names it. A container often sees only a subtree.
    root: PathBuf,
    /// Its directory. That lies below the mount point when a container has the host's tree mounted,
    /// since procfs then names cgroups from the container's own.
    origin: PathBuf,
    pub has_memory: bool,
}

impl Hierarchy {
    /// Lists the mounted hierarchies: the memory controller's first, then v2, then the rest.
    pub fn all(proc_root: &Path) -> Vec<Self> {
        let read = |name| {
            let bytes = fs::read(proc_root.join("self").join(name)).unwrap_or_default();
            String::from_utf8_lossy(&bytes).into_owned()
        };
        let memberships = read("cgroup");
        let mounts = read("mountinfo");
        let mounts = mounts.lines().filter(|line| line.contains(" - cgroup"));
        let mounts = Vec::from_iter(mounts.filter_map(|line| MountInfo::from_line(line).ok()));
        let is_covered = |index: usize| {
            mounts[index + 1..].iter().any(|later| later.mount_point == mounts[index].mount_point)
        };
        let visible = (0..mounts.len()).filter(|&index| !is_covered(index));
        let mut all = Vec::from_iter(
            visible.filter_map(|index| Self::from_mount(&mounts[index], &memberships)),
        );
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
        let (origin, root) = (mount_point.clone(), unescape(&mount.root));
        let mut hierarchy = Self { id, mount_point, root, origin, has_memory };
        if hierarchy.root.starts_with("/..") {
            hierarchy.origin = hierarchy.find_namespace_root(memberships.as_bytes())?;
            hierarchy.root = "/".into();
        }
        Some(hierarchy)
    }

    /// The kernel tells only how deep the root of our cgroup namespace lies. We are in it, or below.
    fn find_namespace_root(&self, memberships: &[u8]) -> Option<PathBuf> {
        let own = self.line_of(memberships)?.strip_prefix("/").ok()?;
        let mut level = vec![self.mount_point.clone()];
        for _ in self.root.components().filter(|&part| part == Component::ParentDir) {
            level = level.iter().flat_map(|directory| tree::children(directory)).collect();
        }
        level.into_iter().find(|it| tree::members(&it.join(own)).contains(&std::process::id()))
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
        Ok(self.line_of(&memberships).and_then(|cgroup| self.directory(cgroup)))
    }

    fn line_of<'a>(&self, memberships: &'a [u8]) -> Option<&'a Path> {
        let id = self.id.to_string();
        memberships.split(|&byte| byte == b'\n').find_map(|line| {
            let mut fields = line.splitn(3, |&byte| byte == b':');
            (fields.next()? == id.as_bytes()).then_some(())?;
            Some(Path::new(OsStr::from_bytes(fields.nth(1)?)))
        })
    }

    /// The directory of a cgroup that is named as in `/proc/PID/cgroup`.
    pub fn directory(&self, cgroup: &Path) -> Option<PathBuf> {
        let mut directory = self.origin.clone();
        for part in Path::new("/").join(cgroup).strip_prefix(&self.root).ok()?.components() {
            match part {
                Component::Normal(name) => directory.push(name),
                Component::ParentDir if directory != self.mount_point => drop(directory.pop()),
                _ => return None,
            }
        }
        Some(directory)
    }

    /// The path of a cgroup from the root of the tree.
    pub fn path_of(&self, directory: &Path) -> PathBuf {
        let below = directory.strip_prefix(&self.mount_point).unwrap_or(directory);
        self.root.components().chain(below.components()).collect()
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
