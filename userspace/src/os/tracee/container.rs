//! Finding the cgroup of a container by its ID, and of a pod by its name.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};

use crate::os::cgroups::hierarchy::Hierarchy;
use crate::os::cgroups::names::{Container, Kubelet, container_id, is_hexadecimal};
use crate::os::cgroups::tree;
use crate::support::text;

/// Fewer digits would more likely be a mistyped name.
const LEAST_DIGITS: usize = 6;

/// `name` is `POD`, `NAMESPACE/POD`, or the start of an ID, which kubectl shows as `RUNTIME://ID`.
pub fn find(hierarchies: &[Hierarchy], name: &Path) -> Result<Option<PathBuf>> {
    let (Some(hierarchy), Some(name)) = (hierarchies.first(), name.to_str()) else {
        return Ok(None);
    };
    let running = Vec::from_iter(tree::walk(&hierarchy.mount_point));
    let with_id = |start: &[u8]| {
        let has_it = |it: &&PathBuf| {
            container_id(text::base_name(it.as_os_str().as_encoded_bytes()))
                .is_some_and(|id| id.starts_with(start))
        };
        Vec::from_iter(running.iter().filter(has_it))
    };
    let (mut kubelet, mut found) = (Kubelet::default(), BTreeSet::new());
    for container in kubelet.containers() {
        if name == full_name(container) || *name.as_bytes() == *container.pod {
            for own in with_id(&container.id) {
                found.insert(match own.parent().filter(|it| is_pod(it)) {
                    Some(pod) => (full_name(container), pod),
                    // The parent holds other pods too, so each container stands alone.
                    None => (text::decode(&container.id), own.as_path()),
                });
            }
        }
    }
    let id = name.rsplit_once("://").map_or(name, |(_, id)| id).as_bytes();
    if found.is_empty() && id.len() >= LEAST_DIGITS && is_hexadecimal(id) {
        found.extend(with_id(id).into_iter().map(|it| (it.display().to_string(), it.as_path())));
    }
    if found.len() > 1 {
        let choices = Vec::from_iter(found.iter().map(|(choice, _)| choice));
        bail!("{name:?} could mean several cgroups; give one of {choices:?}");
    }
    Ok(found.first().map(|(_, directory)| directory.to_path_buf()))
}

/// Whether a cgroup has a name that the kubelet gives to a pod's: `podUID` or `PARENT-podUID.slice`.
/// If the runtime has another cgroup driver than the kubelet, containers are not below those.
fn is_pod(directory: &Path) -> bool {
    let name = directory.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    let last = name.strip_suffix(".slice").and_then(|it| it.rsplit('-').next()).unwrap_or(name);
    let is_uid =
        |uid: &str| uid.split(['-', '_']).all(|it| !it.is_empty() && is_hexadecimal(it.as_bytes()));
    last.strip_prefix("pod").is_some_and(is_uid)
}

fn full_name(container: &Container) -> String {
    [&container.namespace, &container.pod].map(|name| text::decode(name)).join("/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_kubelets_names_are_those_of_pods() {
        for name in ["pod12ab-34", "kubepods-burstable-pod12ab_34.slice", "kubepods-pod12.slice"] {
            assert!(is_pod(Path::new(name)), "{name}");
        }
        for name in ["containerd.service", "kubepods", "kubepods.slice", "pod", "podman", "/"] {
            assert!(!is_pod(Path::new(name)), "{name}");
        }
    }
}
