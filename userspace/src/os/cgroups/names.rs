//! Naming a cgroup from its path, and from the links that the kubelet makes to containers' logs.

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use smart_default::SmartDefault;

use crate::events::{CgroupNames, Name};

const LOG_LINKS: &str = "/var/log/containers";
const ID_DIGITS: usize = 64;
/// The kubelet cuts a long name short at its ID's end. Fewer digits than this identify nothing.
const LEAST_ID_DIGITS: usize = 12;
const MAX_LINKS: usize = 8192;
/// A directory's time is coarse, so one that changed this lately may change again without a sign.
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub struct Container {
    /// Its first digits at least.
    pub id: Name,
    pub name: Name,
    pub pod: Name,
    pub namespace: Name,
}

#[derive(SmartDefault)]
pub struct Kubelet {
    #[default(LOG_LINKS.into())]
    directory: PathBuf,
    /// The directory's time when it was last read.
    read_as_of: Option<SystemTime>,
    containers: Vec<Container>,
}

impl Kubelet {
    /// None at all where there is no kubelet.
    pub fn containers(&mut self) -> &[Container] {
        let changed = fs::metadata(&self.directory).and_then(|it| it.modified()).ok();
        if changed.is_none() || changed != self.read_as_of {
            self.read_as_of = changed.filter(|it| !it.elapsed().is_ok_and(|age| age < SETTLING));
            let links =
                fs::read_dir(&self.directory).into_iter().flatten().flatten().take(MAX_LINKS);
            self.containers =
                links.filter_map(|it| parse_link(it.file_name().as_encoded_bytes())).collect();
        }
        &self.containers
    }

    pub fn name(&mut self, path: &[u8]) -> CgroupNames {
        let parts = || path.split(|&byte| byte == b'/');
        let mut names = CgroupNames { path: path.into(), ..CgroupNames::default() };
        // The outermost counts: a container may make cgroups below its own, under any name.
        let Some(id) = parts().find_map(container_id) else {
            names.unit = parts()
                .rfind(|it| it.ends_with(b".service") || it.ends_with(b".scope"))
                .map(Name::from);
            return names;
        };
        names.container_id = Some(id.into());
        if let Some(found) = self.containers().iter().find(|it| id.starts_with(&it.id)) {
            [names.container, names.pod, names.namespace] =
                [&found.name, &found.pod, &found.namespace].map(|it| Some(it.clone()));
        }
        names
    }
}

/// The ID in a cgroup's own name: `ID`, or with a runtime's prefix, as in `docker-ID.scope`.
pub fn container_id(name: &[u8]) -> Option<&[u8]> {
    let stem = name.strip_suffix(b".scope").unwrap_or(name);
    let (prefix, id) = stem.split_at_checked(stem.len().checked_sub(ID_DIGITS)?)?;
    // CRI-O and Podman name the process that watches a container after it.
    let is_runtime = matches!(prefix, [] | [.., b'-' | b':']) && !prefix.ends_with(b"conmon-");
    (is_runtime && is_hexadecimal(id)).then_some(id)
}

pub fn is_hexadecimal(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_hexdigit)
}

/// `POD_NAMESPACE_CONTAINER-ID.log`. None of those may hold an underscore.
fn parse_link(link: &[u8]) -> Option<Container> {
    let mut parts = link.strip_suffix(b".log")?.splitn(3, |&byte| byte == b'_');
    let (pod, namespace) = (parts.next()?.into(), parts.next()?.into());
    let mut rest = parts.next()?.rsplitn(2, |&byte| byte == b'-');
    let id = rest.next().filter(|id| id.len() >= LEAST_ID_DIGITS && is_hexadecimal(id))?.into();
    Some(Container { id, name: rest.next()?.into(), pod, namespace })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_runtimes_layout_is_named_once_its_link_is_there() {
        let (links, id, other) = (tempfile::tempdir().unwrap(), "1f".repeat(32), "2e".repeat(32));
        let mut kubelet =
            Kubelet { directory: links.path().join("containers"), ..Kubelet::default() };
        let paths = [
            format!("/kubepods/burstable/pod12-34/{id}"),
            format!("/kubepods.slice/kubepods-pod12_34.slice/cri-containerd-{id}.scope"),
            format!("/kubepods.slice/kubepods-pod12_34.slice/crio-{id}.scope/container"),
            format!("/system.slice/containerd.service/kubepods-pod12_34.slice:cri-containerd:{id}"),
            format!("/system.slice/docker-{id}.scope/{other}/cron.service"),
        ];
        for path in &paths {
            let names = kubelet.name(path.as_bytes());
            assert_eq!(names.title(), *path);
            assert_eq!(names.container_id.as_deref(), Some(id.as_bytes()));
        }
        fs::create_dir(&kubelet.directory).unwrap();
        for link in [
            format!("db-0_shop_pg-main-{}.log", &id[..20]),
            format!("x_y_z-{other}.log"),
            "a_b_c-1f.log".into(),
        ] {
            fs::write(kubelet.directory.join(link), "").unwrap();
        }
        for path in &paths {
            assert_eq!(kubelet.name(path.as_bytes()).title(), "shop/db-0/pg-main");
        }
    }

    #[test]
    fn the_innermost_unit_names_what_is_in_no_container() {
        let watcher = format!("crio-conmon-{}.scope", "1f".repeat(32));
        for (path, title) in [
            ("/system.slice/cron.service", "cron.service"),
            ("/user.slice/user@7.service/app.slice/db.service/workers", "db.service/workers"),
            (&format!("/machine.slice/{watcher}"), &watcher),
            ("/batch/nightly", "/batch/nightly"),
            ("/", "/"),
        ] {
            let names = Kubelet::default().name(path.as_bytes());
            assert_eq!((&*names.title(), names.container_id), (title, None));
        }
    }
}
