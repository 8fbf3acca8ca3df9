//! Walking a mounted tree of cgroups.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

fn children(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    // A directory with no others in it has two links, which spares listing its dozens of files.
    let is_leaf = fs::metadata(directory).is_ok_and(|it| it.nlink() == 2);
    let entries =
        (!is_leaf).then(|| fs::read_dir(directory).ok()).flatten().into_iter().flatten().flatten();
    let below = entries.filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()));
    below.map(|entry| entry.path())
}

/// A cgroup and all below it, each before its children.
pub fn walk(top: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let mut pending = vec![top.to_owned()];
    std::iter::from_fn(move || {
        pending.pop().inspect(|directory| pending.extend(children(directory)))
    })
}

/// A cgroup's children, then theirs, and so on. A level is read only when it is asked for.
pub fn levels_below(top: &Path) -> impl Iterator<Item = Vec<PathBuf>> + use<> {
    let mut level = vec![top.to_owned()];
    std::iter::from_fn(move || {
        level = level.iter().flat_map(|it| children(it)).collect();
        (!level.is_empty()).then(|| level.clone())
    })
}

/// A cgroup's ID is the inode number of its directory.
pub fn has_id(directory: &Path, id: u64) -> bool {
    fs::metadata(directory).is_ok_and(|it| it.ino() == id)
}

/// The processes in a cgroup itself. One in an outer PID namespace shows as zero.
pub fn members(directory: &Path) -> Vec<u32> {
    let members = fs::read_to_string(directory.join("cgroup.procs")).unwrap_or_default();
    members.lines().filter_map(|pid| pid.parse().ok()).collect()
}
