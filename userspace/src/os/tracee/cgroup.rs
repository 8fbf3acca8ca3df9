//! A container or service, named by its control group.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use itertools::Itertools;

use super::container;
use crate::os::cgroups::hierarchy::{Hierarchy, parse_membership};
use crate::os::cgroups::tree;

/// An existing cgroup, in any hierarchy.
#[derive(Debug)]
pub struct Cgroup {
    name: PathBuf,
    directory: PathBuf,
    hierarchy: Hierarchy,
    id: u64,
}

impl Cgroup {
    /// Opens a cgroup by its directory, by its name or line in `/proc/PID/cgroup`, or by its unit,
    /// container or pod.
    pub fn open(path: &Path) -> Result<Self> {
        let hierarchies = Hierarchy::all(Path::new("/proc"));
        let identify = |directory: PathBuf| {
            let found = fs::metadata(&directory).ok().filter(fs::Metadata::is_dir)?;
            let hierarchy = hierarchies.iter().find(|hierarchy| {
                fs::metadata(&hierarchy.mount_point).is_ok_and(|top| top.dev() == found.dev())
            })?;
            let (name, hierarchy) = (directory.clone(), hierarchy.clone());
            Some(Self { name, directory, hierarchy, id: found.ino() })
        };
        // An empty name, as from an unset shell variable, must not mean the whole machine.
        let named = hierarchies.iter().filter(|_| path.file_name().is_some() || path.has_root());
        let named = named.filter_map(|hierarchy| hierarchy.directory(path));
        if let Some(cgroup) = path.canonicalize().into_iter().chain(named).find_map(identify) {
            return Ok(Self { name: path.to_owned(), ..cgroup });
        }
        let directory = match from_lines(&hierarchies, path) {
            Some(directory) => Some(directory),
            None => from_unit(&hierarchies, path)?,
        };
        let directory =
            directory.map_or_else(|| container::find(&hierarchies, path), |it| Ok(Some(it)))?;
        directory.and_then(identify).with_context(|| {
            format!(
                "no such cgroup: {path:?}; give a running systemd unit, a container's ID, a pod's \
                 name, a directory under /sys/fs/cgroup, or a line of /proc/PID/cgroup"
            )
        })
    }

    /// The top of the memory controller's hierarchy, or of another if there is none.
    pub fn root() -> Result<Self> {
        let hierarchy = Self::hierarchy_for(None)
            .context("no cgroups are mounted; mount cgroup2 on /sys/fs/cgroup")?;
        Self::open(&hierarchy.mount_point)
    }

    /// The path that it was opened by, or the directory that a unit or a line turned out to mean.
    pub fn name(&self) -> &Path {
        &self.name
    }

    /// False once it has been removed, even if another has taken its name.
    pub fn exists(&self) -> bool {
        tree::has_id(&self.directory, self.id)
    }

    /// The processes in it and below it, but for ampd and those in an outer PID namespace.
    pub fn processes(&self) -> Vec<u32> {
        let members = tree::walk(&self.directory).flat_map(|it| tree::members(&it));
        members.filter(|&pid| pid != 0 && pid != std::process::id()).sorted().dedup().collect()
    }

    /// The hierarchy in which a run's processes are placed: its target's, or else that of memory.
    pub fn hierarchy_for(target: Option<&Self>) -> Option<Hierarchy> {
        let of_memory = || Hierarchy::all(Path::new("/proc")).into_iter().next();
        target.map(|it| it.hierarchy.clone()).or_else(of_memory)
    }

    /// The kernel's ID for it within its hierarchy, which is its directory's inode number.
    pub fn id(&self) -> u64 {
        self.id
    }
}

/// The directory for a line such as `0::/system.slice/cron.service`. Of several lines the deepest
/// counts, since a process is at the root of each hierarchy that nobody manages.
fn from_lines(hierarchies: &[Hierarchy], text: &Path) -> Option<PathBuf> {
    let lines = text.as_os_str().as_bytes().split(|&byte| byte == b'\n');
    let deepest = lines
        .filter_map(|line| parse_membership(line.trim_ascii()))
        .filter(|(.., name)| name.has_root())
        .max_set_by_key(|(.., name)| name.components().count());
    hierarchies.iter().find_map(|it| it.directory(deepest.iter().find(|line| line.0 == it.id)?.2))
}

/// The directory of a systemd unit. The one nearest the root is the system's own: a user's or a
/// container's unit of the same name lies deeper.
fn from_unit(hierarchies: &[Hierarchy], unit: &Path) -> Result<Option<PathBuf>> {
    let Some(unit) = unit.to_str().filter(|unit| !unit.is_empty() && !unit.contains('/')) else {
        return Ok(None);
    };
    let stem = unit.strip_suffix(".service").unwrap_or(unit);
    let is_typed = unit.ends_with(".scope") || unit.ends_with(".slice");
    let (full, template) =
        (if is_typed { unit.into() } else { format!("{stem}.service") }, format!("{stem}@"));
    // systemd puts `_` before a name that could be taken for one of the kernel's files.
    let is_unit = |name: &str| name == full || name.strip_prefix('_') == Some(&full);
    let name_of = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let mut instances = BTreeSet::new();
    for level in hierarchies.iter().flat_map(|it| tree::levels_below(&it.mount_point)) {
        match &level.iter().filter(|path| is_unit(&name_of(path))).collect::<Vec<_>>()[..] {
            [] => {}
            [only] => return Ok(Some(only.to_path_buf())),
            several => bail!("several cgroups are called {full:?}; give one of {several:?}"),
        }
        let names = level.iter().map(|path| name_of(path));
        instances.extend(names.filter(|name| name.starts_with(&template)));
    }
    if !instances.is_empty() {
        let instances = Vec::from_iter(instances);
        bail!("no such cgroup: {unit:?}; give one of its instances, {instances:?}");
    }
    Ok(None)
}
