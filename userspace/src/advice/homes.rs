//! Which cache each process and each cgroup uses.

use std::path::Path;
use std::time::{Duration, Instant};

use ampd_policies::{Map, ProcessId};

use super::cache::Cache;
use super::file_users::{FileUsers, MAX_CACHES};
use super::journal::Schooling;
use crate::capture::memory::Domain;
use crate::events::CgroupId;
use crate::model::profile::Profile;

/// Until there are this many caches, one whose cgroup is gone stays, for the habits that it learnt.
const KEPT_CACHES: usize = 16;
/// A process that misses has its cgroup looked up again after this long.
const RECHECK: Duration = Duration::from_millis(500);

/// A cache is known by its index.
pub struct Homes {
    pub caches: Vec<Cache>,
    /// Those that have lost their place, and whose counts have yet to be taken over.
    pub replaced: Vec<Cache>,
    pub users: FileUsers,
    pub schooling: Schooling,
    /// The cache whose memory stands for the target's: that of the latest miss, unless it is fixed.
    pub foremost: usize,
    is_fixed: bool,
    /// Each live process that has missed, with its cache and when that was looked up.
    processes: Map<ProcessId, (Option<usize>, Instant)>,
    cgroups: Map<CgroupId, usize>,
}

impl Homes {
    pub fn new(schooling: Schooling) -> Self {
        let (caches, replaced, processes, cgroups) = Default::default();
        Self {
            caches,
            replaced,
            users: FileUsers::new(),
            schooling,
            foremost: 0,
            is_fixed: false,
            processes,
            cgroups,
        }
    }

    /// Makes the host's memory stand for the target's.
    pub fn fix_on_host(&mut self) {
        if let Ok(host) = Domain::of_host() {
            (self.foremost, self.is_fixed) = (self.cache_for(host, ProcessId::default()), true);
        }
    }

    pub fn add_cgroup(&mut self, id: CgroupId, process: ProcessId, directory: Option<&Path>) {
        if let Ok(domain) = directory.map_or_else(|| Domain::of(process.0), Domain::of_cgroup) {
            let home = self.cache_for(domain, process);
            self.cgroups.insert(id, home);
        }
    }

    pub fn forget_cgroup(&mut self, id: CgroupId) {
        self.cgroups.remove(&id);
    }

    pub fn forget_process(&mut self, process: ProcessId) {
        self.processes.remove(&process);
    }

    pub fn of_cgroup(&self, id: CgroupId) -> Option<usize> {
        self.cgroups.get(&id).copied()
    }

    /// Among several cgroups nothing is guessed, or one could get advice on another's pages.
    pub fn of(&self, process: ProcessId, profile: &Profile) -> Option<usize> {
        let is_sole = || !profile.has_several_cgroups() && !self.caches.is_empty();
        let own = self.processes.get(&process).and_then(|&(home, _)| home);
        own.or_else(|| self.of_cgroup(profile.cgroup_of(process)?))
            .or_else(|| is_sole().then_some(self.foremost))
    }

    /// The same for a process that has just missed, whose limits may have changed.
    pub fn look_up(
        &mut self,
        process: ProcessId,
        profile: &Profile,
        now: Instant,
    ) -> Option<usize> {
        if self.processes.get(&process).is_none_or(|&(_, at)| now.duration_since(at) > RECHECK) {
            let found = Domain::of(process.0).ok().map(|domain| self.cache_for(domain, process));
            self.cgroups.extend(profile.cgroup_of(process).zip(found));
            self.processes.insert(process, (found.or(self.of(process, profile)), now));
        }
        let home = self.of(process, profile)?;
        if !self.is_fixed {
            self.foremost = home;
        }
        self.caches[home].last_miss = (process.0, now);
        self.caches[home].note_use(now);
        Some(home)
    }

    fn cache_for(&mut self, domain: Domain, process: ProcessId) -> usize {
        if let Some(index) = self.caches.iter().position(|it| it.domain.key() == domain.key()) {
            return index;
        }
        let cache = Cache::new(domain, process.0, &self.schooling);
        let Some(index) = self.place_to_reuse() else {
            self.caches.push(cache);
            return self.caches.len() - 1;
        };
        self.processes.retain(|_, (home, _)| *home != Some(index));
        self.cgroups.retain(|_, home| *home != index);
        self.users.forget(index);
        self.replaced.push(std::mem::replace(&mut self.caches[index], cache));
        index
    }

    /// That of a cache that is gone, or if there is no room, of the one longest without a miss.
    fn place_to_reuse(&self) -> Option<usize> {
        let others = self.caches.iter().enumerate().filter(|&(index, _)| index != self.foremost);
        let (index, idlest) = others.min_by_key(|(_, it)| (!it.is_gone, it.last_miss.1))?;
        let enough = if idlest.is_gone { KEPT_CACHES } else { MAX_CACHES };
        (self.caches.len() >= enough).then_some(index)
    }
}
