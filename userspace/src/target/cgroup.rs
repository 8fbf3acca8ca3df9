//! A container or service, named by its control group.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::memory::Hierarchy;

/// An existing cgroup, in any hierarchy.
#[derive(Debug)]
pub struct Cgroup {
    directory: PathBuf,
    hierarchy_id: u32,
    id: u64,
}

impl Cgroup {
    /// Opens a cgroup by its directory, or by its name in `/proc/PID/cgroup`.
    pub fn open(path: &Path) -> Result<Self> {
        let hierarchies = Hierarchy::all(Path::new("/proc"));
        let identify = |directory: PathBuf| {
            let found = fs::metadata(&directory).ok().filter(fs::Metadata::is_dir)?;
            let hierarchy = hierarchies.iter().find(|hierarchy| {
                fs::metadata(&hierarchy.mount_point).is_ok_and(|top| top.dev() == found.dev())
            })?;
            Some(Self { directory, hierarchy_id: hierarchy.id, id: found.ino() })
        };
        // An empty name, as from an unset shell variable, must not mean the whole machine.
        let named = hierarchies.iter().filter(|_| path.file_name().is_some() || path.has_root());
        let named = named.filter_map(|hierarchy| hierarchy.directory(path));
        path.canonicalize().into_iter().chain(named).find_map(identify).with_context(|| {
            format!(
                "no such cgroup: {path:?}; give a directory under /sys/fs/cgroup, \
                 or a name from /proc/PID/cgroup"
            )
        })
    }

    /// The processes in it and below it, but for ampd and those in an outer PID namespace.
    pub fn processes(&self) -> Vec<u32> {
        let mut processes = Vec::new();
        let mut pending = vec![self.directory.clone()];
        while let Some(directory) = pending.pop() {
            let members = fs::read_to_string(directory.join("cgroup.procs")).unwrap_or_default();
            processes.extend(members.lines().filter_map(|pid| pid.parse::<u32>().ok()));
            let entries = fs::read_dir(&directory).into_iter().flatten().flatten();
            let below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
            pending.extend(below.map(|entry| entry.path()));
        }
        processes.retain(|&pid| pid != 0 && pid != std::process::id());
        processes.sort_unstable();
        processes.dedup();
        processes
    }

    /// The hierarchy's number in `/proc/PID/cgroup`: 0 for cgroup v2.
    pub fn hierarchy_id(&self) -> u32 {
        self.hierarchy_id
    }

    /// The kernel's ID for it within its hierarchy, which is its directory's inode number.
    pub fn id(&self) -> u64 {
        self.id
    }
}
