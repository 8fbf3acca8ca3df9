//! The memory that a process really has: under its own cgroup's limit, an ancestor's, or the host's.

mod gauge;
#[cfg(test)]
mod tests;

use std::fs;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

pub use self::gauge::read_number;
use self::gauge::{CgroupGauge, HostGauge};
use super::cgroups::hierarchy::Hierarchy;
use crate::events::Memory;
use crate::support::proc_paths::proc_path;

const PROC: &str = "/proc";

static HIERARCHY: LazyLock<Option<Hierarchy>> =
    LazyLock::new(|| Hierarchy::of_memory(Path::new(PROC)));

/// Identifies a domain, with the same value in every ampd on the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DomainKey {
    Host,
    /// The inode number of the cgroup whose limit binds.
    Cgroup(u64),
}

impl DomainKey {
    /// As events give it.
    pub fn number(self) -> u64 {
        if let Self::Cgroup(inode) = self { inode } else { 0 }
    }
}

/// The processes under one binding limit, which compete for the same cache.
#[derive(Debug)]
pub struct Domain {
    key: DomainKey,
    /// The cgroup with the least limit, then its limited ancestors, which siblings can fill.
    cgroups: Vec<CgroupGauge>,
    host: HostGauge,
    /// Whether the host had less room for cache than any of the cgroups, at the last reading.
    host_is_tightest: bool,
}

impl Domain {
    /// Finds the domain of a live process.
    pub fn of(pid: u32) -> Result<Self> {
        let domain = Self::find(Path::new(PROC), HIERARCHY.as_ref(), pid)?;
        // Under cgroup v1, a process that is ending claims to be in the root.
        Resident::of(pid).map(|_| domain).with_context(|| gone(pid))
    }

    /// The domain of the memory cgroup with this directory.
    pub fn of_cgroup(directory: &Path) -> Result<Self> {
        let domain = Self::above(Path::new(PROC), HIERARCHY.as_ref().zip(Some(directory)))?;
        // One that has been removed would seem to have no limit.
        ensure!(directory.exists(), "the cgroup is gone");
        Ok(domain)
    }

    pub fn of_host() -> Result<Self> {
        Self::above(Path::new(PROC), None)
    }

    fn find(proc_root: &Path, hierarchy: Option<&Hierarchy>, pid: u32) -> Result<Self> {
        let leaf = hierarchy
            .map(|it| it.directory_of(proc_root, pid))
            .transpose()
            .with_context(|| gone(pid))?;
        Self::above(proc_root, hierarchy.zip(leaf.flatten().as_deref()))
    }

    fn above(proc_root: &Path, leaf: Option<(&Hierarchy, &Path)>) -> Result<Self> {
        let host = HostGauge::open(proc_root)?;
        let mut cgroups = Vec::new();
        if let Some((hierarchy, leaf)) = leaf {
            let total = host.total()?;
            cgroups.extend(hierarchy.lineage(leaf).filter_map(|directory| {
                let is_top = directory == hierarchy.mount_point;
                CgroupGauge::open(hierarchy.source(), directory, is_top, total)
            }));
        }
        // Of equal limits the outermost binds, since it counts everything that the others do.
        let binding = (0..cgroups.len()).rev().min_by_key(|&index| cgroups[index].limit);
        cgroups.drain(..binding.unwrap_or(0));
        let key = match cgroups.first() {
            Some(cgroup) => DomainKey::Cgroup(cgroup.inode()?),
            None => DomainKey::Host,
        };
        Ok(Self { key, host_is_tightest: cgroups.is_empty(), cgroups, host })
    }

    pub fn key(&self) -> DomainKey {
        self.key
    }

    /// Reads the limits afresh, and reports the pool that leaves the least room for cache.
    pub fn read(&mut self) -> Result<Memory> {
        let room = |memory: &Memory| memory.limit.saturating_sub(memory.non_cache());
        let mut tightest = self.host.read()?;
        self.host_is_tightest = true;
        for cgroup in &mut self.cgroups {
            let reading = cgroup.read()?;
            if room(&reading) < room(&tightest) {
                tightest = reading;
                self.host_is_tightest = false;
            }
        }
        Ok(tightest)
    }

    /// Whether a limit has changed since the last [`Self::read`].
    pub fn has_new_limit(&self) -> bool {
        self.cgroups.iter().any(CgroupGauge::has_new_limit)
    }

    /// What can be allocated without pushing out anyone's pages, a neighbour's on the host included.
    pub fn unused_bytes(&mut self) -> Result<u64> {
        Ok(self.free_bytes()?.min(self.host.free_bytes()?))
    }

    /// What can be allocated before reclaim starts, under the limits of the last [`Self::read`].
    pub fn free_bytes(&mut self) -> Result<u64> {
        // A host that is merely full of others' cache still lets a cgroup grow to its limit.
        let host = if self.host_is_tightest { self.host.free_bytes()? } else { u64::MAX };
        self.cgroups.iter().try_fold(host, |least, cgroup| Ok(least.min(cgroup.free_bytes()?)))
    }
}

/// The memory that a process has in use, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Resident {
    pub anonymous: u64,
    pub files: u64,
    pub shared: u64,
    /// The most that the three have ever come to.
    pub peak: u64,
}

impl Resident {
    /// None once it has begun to end.
    pub fn of(pid: u32) -> Option<Self> {
        let status = fs::read(proc_path(pid, "status")).ok()?;
        let status = String::from_utf8_lossy(&status);
        let [anonymous, files, shared, peak] = ["RssAnon:", "RssFile:", "RssShmem:", "VmHWM:"]
            .map(|name| gauge::field(&status, name).unwrap_or(0) * 1024);
        (peak > 0).then_some(Self { anonymous, files, shared, peak })
    }
}

/// Moves `child_pid` into the cgroups of `target_pid` for memory and for disk bandwidth, which then
/// pay for what it reads.
pub fn join_cgroups_of(target_pid: u32, child_pid: u32) -> Result<()> {
    enter_first_cgroup_namespace();
    let mut hierarchies = Hierarchy::all(Path::new(PROC));
    hierarchies.dedup_by_key(|hierarchy| hierarchy.id);
    let mut paying = hierarchies.iter().filter(|hierarchy| hierarchy.pays_for_reads());
    paying.try_for_each(|hierarchy| join(hierarchy, target_pid, child_pid))
}

/// As systemd mounts cgroups, no process can be moved out of the mover's namespace, such as a pod's.
fn enter_first_cgroup_namespace() -> Option<()> {
    let [first, own] = ["1", "self"].map(|it| Path::new(PROC).join(it).join("ns/cgroup"));
    (fs::read_link(&first).ok()? != fs::read_link(own).ok()?).then_some(())?;
    let kind = Some(LinkNameSpaceType::ControlGroup);
    move_into_link_name_space(fs::File::open(first).ok()?.as_fd(), kind).ok()
}

fn join(hierarchy: &Hierarchy, target_pid: u32, child_pid: u32) -> Result<()> {
    let directory_of =
        |pid| hierarchy.directory_of(Path::new(PROC), pid).with_context(|| gone(pid));
    let directory = directory_of(target_pid)?
        .context("the target's cgroup is outside ampd's cgroup namespace; run ampd on the host")?;
    if directory_of(child_pid)?.as_ref() == Some(&directory) {
        return Ok(());
    }
    fs::write(directory.join("cgroup.procs"), child_pid.to_string())
        .context("cannot join the target's cgroup; run ampd as root, with cgroups writable")
}

/// The memory controller's hierarchy, and ampd's own directory in it.
pub fn own_cgroup() -> Result<(&'static Hierarchy, PathBuf)> {
    let hierarchy = HIERARCHY.as_ref().context(
        "no memory cgroup controller is mounted; mount cgroup2 on /sys/fs/cgroup, \
         and boot without cgroup_disable=memory",
    )?;
    let directory = hierarchy.directory_of(Path::new(PROC), std::process::id())?;
    let directory = directory.context("ampd's own cgroup is not mounted; run ampd on the host")?;
    Ok((hierarchy, directory))
}

fn gone(pid: u32) -> String {
    format!("cannot find the cgroup of process {pid}")
}
