//! Where control groups are mounted, and which one a process is in.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use itertools::Itertools;

use super::tree;
use crate::events::MemorySource;
use crate::os::mounts::{Mount, parse_mount};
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
        let read = |name| fs::read(proc_root.join("self").join(name)).unwrap_or_default();
        let (memberships, mountinfo) = (read("cgroup"), read("mountinfo"));
        let is_cgroup = |line: &&[u8]| memchr::memmem::find(line, b" - cgroup").is_some();
        let mounts = lines(&mountinfo).filter(is_cgroup).filter_map(parse_mount);
        // A later mount covers an earlier one at the same point.
        let visible = mounts.rev().unique_by(|it| it.point.clone());
        let mut all = Vec::from_iter(visible.filter_map(|it| Self::from_mount(&it, &memberships)));
        all.reverse();
        all.sort_by_key(|found| (!found.has_memory, found.id, found.root.components().count()));
        all
    }

    /// The hierarchy that has the memory controller.
    pub fn of_memory(proc_root: &Path) -> Option<Self> {
        Self::all(proc_root).into_iter().find(|hierarchy| hierarchy.has_memory)
    }

    fn from_mount(mount: &Mount, memberships: &[u8]) -> Option<Self> {
        let mount_point = PathBuf::from(OsStr::from_bytes(&mount.point));
        let (id, has_memory) = if mount.kind == b"cgroup2" {
            let controllers = fs::read_to_string(mount_point.join("cgroup.controllers")).ok()?;
            (0, controllers.split_whitespace().any(|name| name == "memory"))
        } else {
            let has = |name: &[u8]| mount.controllers.split(|&byte| byte == b',').contains(&name);
            let (id, ..) = lines(memberships)
                .filter_map(parse_membership)
                .find(|(_, controllers, _)| controllers.split(|&byte| byte == b',').all(has))?;
            // Another mount may cover this one.
            mount_point.join("cgroup.procs").exists().then_some((id, has(b"memory")))?
        };
        let root = Path::new("/").join(OsStr::from_bytes(&mount.root));
        let origin = mount_point.clone();
        let mut hierarchy = Self { id, mount_point, root, origin, has_memory };
        if hierarchy.root.starts_with("/..") {
            hierarchy.origin = hierarchy.find_namespace_root(memberships)?;
            hierarchy.root = "/".into();
        }
        Some(hierarchy)
    }

    /// The kernel tells only how deep the root of our cgroup namespace lies. We are in it, or below.
    fn find_namespace_root(&self, memberships: &[u8]) -> Option<PathBuf> {
        let own = self.line_of(memberships)?.strip_prefix("/").ok()?;
        let depth = self.root.components().filter(|&part| part == Component::ParentDir).count();
        let level = tree::levels_below(&self.mount_point).nth(depth - 1)?;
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
        Some(lines(memberships).filter_map(parse_membership).find(|it| it.0 == self.id)?.2)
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

/// A line of `/proc/PID/cgroup`: a hierarchy's number, its controllers, and a cgroup in it.
pub fn parse_membership(line: &[u8]) -> Option<(u32, &[u8], &Path)> {
    let (id, controllers, cgroup) = line.splitn(3, |&byte| byte == b':').collect_tuple()?;
    Some((str::from_utf8(id).ok()?.parse().ok()?, controllers, OsStr::from_bytes(cgroup).as_ref()))
}

fn lines(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
}
