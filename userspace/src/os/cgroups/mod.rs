//! The cgroups that the probes have found processes in: where each is, and what people call it.

pub mod names;
pub mod tree;

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ampd_policies::Map;

use self::names::Kubelet;
use super::memory::Hierarchy;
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

    /// Takes in that a process is in a cgroup, and returns that cgroup's names if it is new.
    pub fn meet(&mut self, id: CgroupId, pid: u32) -> Option<CgroupEvent> {
        if self.known.contains_key(&id) {
            return None;
        }
        let found = self.hierarchy.as_ref().and_then(|it| Some((it, locate(it, id, pid)?)));
        let path = found.as_ref().map(|(hierarchy, directory)| hierarchy.path_of(directory));
        let names = Arc::new(
            self.kubelet
                .name(path.as_ref().map_or(REMOVED, |it| it.as_os_str().as_encoded_bytes())),
        );
        self.known.insert(id, Known { directory: found.map(|it| it.1), names: names.clone() });
        Some(CgroupEvent::Named(id, names))
    }

    /// Its directory, if that has the files of the memory controller.
    pub fn memory_directory(&self, id: CgroupId) -> Option<PathBuf> {
        self.hierarchy.as_ref().filter(|it| it.has_memory)?;
        self.known.get(&id)?.directory.clone()
    }

    /// Finds those that have been removed, and those that the kubelet has named since they began.
    pub fn review(&mut self) -> Vec<CgroupEvent> {
        let mut events = Vec::new();
        self.known.retain(|&id, known| {
            let exists = known.directory.as_deref().is_some_and(|it| has_id(it, id));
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
    said.into_iter().chain(tree::walk(&hierarchy.mount_point)).find(|it| has_id(it, id))
}

fn has_id(directory: &Path, id: CgroupId) -> bool {
    fs::metadata(directory).is_ok_and(|it| it.ino() == id.0)
}
