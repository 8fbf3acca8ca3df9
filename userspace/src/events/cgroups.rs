//! What the stream says of cgroups, and of the caches that their limits make.

use std::sync::Arc;

use ampd_policies::{ProcessId, Sampling};

use super::files::Name;
use super::statuses::{AdviceStatus, Memory};
use crate::support::text;

/// The kernel's ID for a cgroup, which is its directory's inode number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CgroupId(pub u64);

#[derive(Clone, Debug, PartialEq)]
pub enum CgroupEvent {
    /// Every process of the machine is traced.
    WholeHost,
    /// The target is this cgroup, with all below it.
    Traced(CgroupId),
    /// Before its first use, and again once the kubelet has named it.
    Named(CgroupId, Arc<CgroupNames>),
    /// A process that has been described is in this cgroup from now on.
    Placed(ProcessId, CgroupId),
    State(CgroupId, Arc<CgroupState>),
    Removed(CgroupId),
    /// The part of a context's advice that one cache's advisor gave.
    Advice {
        cache: u64,
        status: Arc<AdviceStatus>,
    },
}

/// A cgroup as people know it.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct CgroupNames {
    /// From the root of its hierarchy.
    pub path: Name,
    pub unit: Option<Name>,
    pub container_id: Option<Name>,
    /// These three come from the kubelet.
    pub container: Option<Name>,
    pub pod: Option<Name>,
    pub namespace: Option<Name>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct CgroupState {
    /// The same for all cgroups that one limit binds, and zero under none.
    pub cache: u64,
    pub memory: Memory,
    pub sampling: Sampling,
}

impl CgroupNames {
    /// Safe text: `namespace/pod/container`, the path from its unit on, or else the whole path.
    pub fn title(&self) -> String {
        if let [Some(namespace), Some(pod), Some(container)] =
            [&self.namespace, &self.pod, &self.container]
        {
            return [namespace, pod, container].map(text::safe).join("/");
        }
        let parts = Vec::from_iter(self.path.split(|&byte| byte == b'/'));
        let unit = parts.iter().rposition(|&part| Some(part) == self.unit.as_deref());
        text::safe(parts[unit.unwrap_or(0)..].join(&b'/'))
    }

    /// Its container's name, or else that container's ID.
    pub fn container_or_id(&self) -> Option<&Name> {
        self.container.as_ref().or(self.container_id.as_ref())
    }

    /// The names that it has, under OpenTelemetry's keys.
    pub fn attributes(&self) -> impl Iterator<Item = (&'static str, &Name)> {
        let all = [
            ("process.linux.cgroup", Some(&self.path)),
            ("systemd.unit", self.unit.as_ref()),
            ("container.id", self.container_id.as_ref()),
            ("k8s.container.name", self.container.as_ref()),
            ("k8s.pod.name", self.pod.as_ref()),
            ("k8s.namespace.name", self.namespace.as_ref()),
        ];
        all.into_iter().filter_map(|(key, name)| Some((key, name?)))
    }

    /// Whether it is in a pod that the kubelet has not been seen to name.
    pub fn awaits_kubelet(&self) -> bool {
        self.pod.is_none() && self.path.windows(8).any(|part| part == b"kubepods")
    }
}
