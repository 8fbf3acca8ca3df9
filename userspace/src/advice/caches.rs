//! Which cache each process and each cgroup uses.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use ampd_policies::{Map, ProcessId};
use lru::LruCache;

use super::cache::Cache;
use super::file_users::{FileUsers, MAX_CACHES};
use super::journal::AdvisorSetup;
use super::statuses::Statuses;
use crate::events::CgroupId;
use crate::model::profile::Profile;
use crate::os::memory::{Domain, DomainKey};
use crate::support::recent;

/// Until there are this many caches, one whose cgroup is gone stays, for the habits that it learnt.
const KEPT_CACHES: usize = 16;
/// The limits on a process that misses are looked up again after this long.
const RECHECK: Duration = Duration::from_millis(500);

/// A cache, and when that was looked up.
type Answer = (Option<usize>, Instant);

/// A cache is known by its index.
#[derive(smart_default::SmartDefault)]
pub struct Caches {
    pub all: Vec<Cache>,
    /// What has been told of their advice as a whole.
    pub statuses: Statuses,
    pub users: FileUsers,
    pub setup: AdvisorSetup,
    /// The cache whose memory stands for the target's: that of the latest miss, unless it is fixed.
    pub foremost: usize,
    is_fixed: bool,
    /// Whether the probes report every move between cgroups, as they do when they trace by cgroup.
    pub sees_moves: bool,
    /// Each live process that has missed, unless its cgroup answers for it.
    processes: Map<ProcessId, Answer>,
    cgroups: Map<CgroupId, Answer>,
    /// Those of the cgroups that have the memory controller.
    directories: Map<CgroupId, PathBuf>,
    #[default(recent(MAX_CACHES))]
    outsiders: LruCache<CgroupId, DomainKey>,
}

impl Caches {
    pub fn new(setup: AdvisorSetup) -> Self {
        Self { setup, ..Self::default() }
    }

    /// For a whole host, whose memory then stands for the target's.
    pub fn cover_host(&mut self) {
        self.sees_moves = true;
        if let Ok(host) = Domain::of_host() {
            (self.foremost, self.is_fixed) = (self.cache_for(host, ProcessId::default()), true);
        }
    }

    pub fn add_cgroup(&mut self, id: CgroupId, process: ProcessId, directory: Option<PathBuf>) {
        self.directories.extend(directory.map(|it| (id, it)));
        self.look_up_cgroup(id, process, Instant::now());
    }

    pub fn forget_cgroup(&mut self, id: CgroupId) {
        self.directories.remove(&id);
        if let Some((Some(cache), _)) = self.cgroups.remove(&id) {
            self.all[cache].look_soon();
        }
    }

    pub fn forget_process(&mut self, process: ProcessId) {
        self.processes.remove(&process);
    }

    pub fn of_cgroup(&self, id: CgroupId) -> Option<usize> {
        self.cgroups.get(&id)?.0
    }

    /// Among several cgroups nothing is guessed, or one could get advice on another's pages.
    pub fn of(&self, process: ProcessId, profile: &Profile) -> Option<usize> {
        let is_sole = || !profile.cgroups().are_several() && !self.all.is_empty();
        let own = self.processes.get(&process).and_then(|&(cache, _)| cache);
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
        let is_due =
            |known: Option<&Answer>| known.is_none_or(|&(_, at)| now.duration_since(at) > RECHECK);
        let cgroup = profile.cgroup_of(process);
        if let Some(id) = cgroup.filter(|id| is_due(self.cgroups.get(id))) {
            self.look_up_cgroup(id, process, now);
        }
        let goes_by_cgroup =
            self.sees_moves && cgroup.is_some_and(|id| self.directories.contains_key(&id));
        if !goes_by_cgroup && is_due(self.processes.get(&process)) {
            let found = Domain::of(process.0).ok().map(|domain| self.cache_for(domain, process));
            self.processes.insert(process, (found.or(self.of(process, profile)), now));
        }
        let cache = self.of(process, profile)?;
        if !self.is_fixed {
            self.foremost = cache;
        }
        self.all[cache].last_miss = (process.0, now);
        self.all[cache].note_use(now);
        Some(cache)
    }

    /// The cache that a process outside the target brings pages into, if the target uses it too.
    pub fn shared_with(&mut self, process: ProcessId, cgroup: CgroupId) -> Option<&mut Cache> {
        if let Some(index) = self.of_cgroup(cgroup) {
            return self.all.get_mut(index);
        }
        let find = || Domain::of(process.0).map(|domain| domain.key());
        let its = self.outsiders.try_get_or_insert(cgroup, find).ok().copied();
        let with_key = |key| self.all.iter().position(|it| Some(it.memory.domain.key()) == key);
        let index = with_key(its).or_else(|| with_key(Some(DomainKey::Host)))?;
        self.all.get_mut(index)
    }

    pub fn start_afresh(&mut self, index: usize) {
        let cache = &mut self.all[index];
        self.statuses.retire(cache.advisor.statuses());
        cache.statuses.retire(cache.advisor.statuses());
        cache.advisor.start_afresh(&self.setup);
        self.users.forget(index);
    }

    fn look_up_cgroup(&mut self, id: CgroupId, process: ProcessId, now: Instant) {
        let domain = self
            .directories
            .get(&id)
            .map_or_else(|| Domain::of(process.0), |it| Domain::of_cgroup(it));
        let found = domain.ok().map(|domain| self.cache_for(domain, process));
        self.cgroups.insert(id, (found.or(self.of_cgroup(id)), now));
    }

    fn cache_for(&mut self, domain: Domain, process: ProcessId) -> usize {
        if let Some(index) = self.all.iter().position(|it| it.memory.domain.key() == domain.key()) {
            return index;
        }
        let cache = Cache::new(domain, process.0, &self.setup);
        let Some(index) = self.place_to_reuse() else {
            self.all.push(cache);
            return self.all.len() - 1;
        };
        self.processes.retain(|_, (known, _)| *known != Some(index));
        self.cgroups.retain(|_, (known, _)| *known != Some(index));
        self.users.forget(index);
        self.statuses.retire(std::mem::replace(&mut self.all[index], cache).advisor.statuses());
        index
    }

    /// That of a cache that is gone, or if there is no room, of the one longest without a miss.
    fn place_to_reuse(&self) -> Option<usize> {
        let others = self.all.iter().enumerate().filter(|&(index, _)| index != self.foremost);
        let (index, idlest) = others.min_by_key(|(_, it)| (!it.is_gone, it.last_miss.1))?;
        let enough = if idlest.is_gone { KEPT_CACHES } else { MAX_CACHES };
        (self.all.len() >= enough).then_some(index)
    }
}
