//! The cgroups that the probes have found processes in: where each is, and what people call it.

pub mod hierarchy;
pub mod names;
pub mod tree;

use std::collections::hash_map::Entry;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ampd_policies::Map;

use self::hierarchy::Hierarchy;
use self::names::Kubelet;
use crate::events::{CgroupEvent, CgroupId, CgroupNames};

/// In place of the path of one that was gone before it could be looked up.
const REMOVED: &[u8] = b"[removed cgroup]";

pub struct KnownCgroups {
    hierarchy: Option<Hierarchy>,
    known: Map<CgroupId, Known>,
    kubelet: Kubelet,
}

struct Known {
    directory: Option<PathBuf>,
    names: Arc<CgroupNames>,
}

impl KnownCgroups {
    pub fn new(hierarchy: Option<Hierarchy>) -> Self {
        Self { hierarchy, known: Map::default(), kubelet: Kubelet::default() }
    }

    /// Takes in that a process is in a cgroup. If that is new, returns its names, and its directory
    /// if that has the files of the memory controller.
    pub fn meet(&mut self, id: CgroupId, pid: u32) -> Option<(CgroupEvent, Option<PathBuf>)> {
        let Entry::Vacant(entry) = self.known.entry(id) else { return None };
        let hierarchy = self.hierarchy.as_ref();
        let directory = hierarchy.and_then(|it| locate(it, id, pid));
        let path = hierarchy.zip(directory.as_ref()).map(|(it, directory)| it.path_of(directory));
        let path = path.as_ref().map_or(REMOVED, |it| it.as_os_str().as_encoded_bytes());
        let names = Arc::new(self.kubelet.name(path));
        let of_memory = directory.clone().filter(|_| hierarchy.is_some_and(|it| it.has_memory));
        entry.insert(Known { directory, names: names.clone() });
        Some((CgroupEvent::Named(id, names), of_memory))
    }

    /// Finds those that have been removed, and those that the kubelet has named since they began.
    pub fn review(&mut self) -> Vec<CgroupEvent> {
        let mut events = Vec::new();
        self.known.retain(|&id, known| {
            let exists = known.directory.as_deref().is_some_and(|it| tree::has_id(it, id.0));
            if known.names.container_id.is_some() && known.names.pod.is_none() {
                let names = self.kubelet.name(&known.names.path);
                if names != *known.names {
                    known.names = Arc::new(names);
                    events.push(CgroupEvent::Named(id, known.names.clone()));
                }
            }
            events.extend((!exists).then_some(CgroupEvent::Removed(id)));
            exists
        });
        events
    }
}

/// The names of the memory cgroup that a live process is in.
pub fn names_of_process(pid: u32) -> Option<CgroupNames> {
    let hierarchy = Hierarchy::of_memory(Path::new("/proc"))?;
    let path = hierarchy.path_of(&hierarchy.directory_of(Path::new("/proc"), pid).ok()??);
    Some(Kubelet::default().name(path.as_os_str().as_encoded_bytes()))
}

/// The process says where, unless it has ended or moved on.
fn locate(hierarchy: &Hierarchy, id: CgroupId, pid: u32) -> Option<PathBuf> {
    let said = hierarchy.directory_of(Path::new("/proc"), pid).ok().flatten();
    said.into_iter().chain(tree::walk(&hierarchy.mount_point)).find(|it| tree::has_id(it, id.0))
}
