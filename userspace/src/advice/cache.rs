//! One cache under advice: that of a cgroup, or of the host.

use std::time::{Duration, Instant, SystemTime};

use ampd_policies::advisor::{Advice, Input, Room};

use super::journal::{AdvisorSetup, Journalled};
use super::payoff::Payoff;
use super::readings::Readings;
use super::statuses::{Statuses, Veto};
use crate::effects::executor::Executor;
use crate::model::profile::Profile;
use crate::os::memory::{Domain, Resident};
use crate::os::tracee::AdviceLock;
use crate::support::resource_use::thread_time;
use crate::support::units::PAGE_SIZE;

/// After this long without a reference, the probes stop following readers and the lock is freed.
const IDLE: Duration = Duration::from_secs(3);
const IDLE_LOOK: Duration = Duration::from_secs(30);
/// A change of this fraction of the limit is worth a new reading of memory.
const NOTABLE_SHARE: u64 = 16;
/// Advice keeps free as much as is read between two wake-ups, so that is about this fraction of the cache.
const UNSEEN_SHARE: u64 = 32;

pub struct Cache {
    pub advisor: Journalled,
    /// What the cgroups that use it have been told of its advice.
    pub statuses: Statuses,
    pub memory: Readings,
    /// Whether its cgroup has been removed.
    pub is_gone: bool,
    next_look: Instant,
    /// Pages inserted since the last reading.
    inserted: u64,
    /// Whether pages have come or gone since the last advice.
    pub has_changed: bool,
    /// The process that last missed here, and when.
    pub last_miss: (u32, Instant),
    /// Held while we advise, so that two instances do not both drop.
    lock: Option<AdviceLock>,
    is_locked_out: bool,
    /// Locked out, until the next tick.
    waits_for_lock: bool,
    /// When the target last used this cache, and whether that was long ago.
    last_use: Instant,
    pub is_idle: bool,
    /// There is one while the lock is held.
    pub executor: Option<Executor>,
    pub payoff: Payoff,
}

impl Cache {
    pub fn new(domain: Domain, pid: u32, setup: &AdvisorSetup) -> Self {
        Self {
            memory: Readings::new(domain, pid),
            inserted: 0,
            advisor: Journalled::new(setup),
            statuses: Statuses::default(),
            is_gone: false,
            next_look: Instant::now(),
            has_changed: true,
            last_miss: (pid, Instant::now()),
            lock: None,
            is_locked_out: false,
            waits_for_lock: false,
            last_use: Instant::now(),
            is_idle: false,
            executor: None,
            payoff: Payoff::default(),
        }
    }

    pub fn note_use(&mut self, now: Instant) {
        (self.last_use, self.is_idle) = (now, false);
    }

    /// A fast reader can fill its memory many times over between two ticks.
    pub fn note_insertion(&mut self, pages: u32) {
        self.inserted += u64::from(pages);
        if self.inserted * PAGE_SIZE < self.memory.latest.limit / NOTABLE_SHARE {
            return;
        }
        self.inserted = 0;
        // Once the process has ended, a reading would not show what it worked in.
        if let Some(process) = Resident::of(self.last_miss.0) {
            self.memory.update(process, self.advisor.is_kernel_misled());
        }
    }

    /// Has the next tick read it, idle or not.
    pub fn look_soon(&mut self) {
        self.next_look = Instant::now();
    }

    pub fn veto(&self) -> Option<Veto> {
        let is_loss = self.payoff.is_loss().then_some(Veto::FastDisk);
        self.is_locked_out.then_some(Veto::AnotherInstance).or(is_loss)
    }

    /// While its readers are followed, how many pages they may read in before the advisor hears of it.
    pub fn pages_to_wake(&self) -> Option<u64> {
        self.advisor
            .needs_every_reference()
            .then(|| self.memory.latest.cache_pages() / UNSEEN_SHARE)
    }

    /// Reads the limit again, and lets go of what is no longer needed.
    pub fn tick(&mut self, is_advising: bool, is_shown: bool) {
        // A host has hundreds of idle ones.
        if is_shown || !self.is_idle || Instant::now() >= self.next_look {
            self.is_gone =
                !self.read_memory(self.advisor.needs_every_reference() || self.memory.is_stale());
            self.next_look = Instant::now() + IDLE_LOOK;
        }
        self.is_idle = self.is_gone || self.last_use.elapsed() > IDLE;
        self.waits_for_lock = false;
        if !is_advising || self.is_idle || self.payoff.is_loss() {
            (self.lock, self.executor) = (None, None);
            if self.advisor.needs_every_reference() {
                self.advisor.take(Input::Idle);
            }
        }
    }

    /// Without the time since when the target has been traced, the advisor only learns.
    pub fn advise(&mut self, profile: &Profile, traced_since: Option<SystemTime>) {
        self.has_changed = false;
        if self.waits_for_lock || self.is_idle || self.payoff.is_loss() {
            return;
        }
        // A loop can make several passes before the next tick.
        if self.memory.domain.has_new_limit() {
            self.read_memory(true);
        }
        // Read in this order, a drop that finishes in between is counted twice, not missed.
        let pending = self.executor.as_ref().map_or(0, Executor::pending);
        let Ok(free) = self.memory.domain.free_bytes() else { return };
        let (capacity, seconds) =
            (self.memory.latest.cache_pages(), profile.elapsed().as_secs() as u32);
        let room = Room { capacity, free: free / PAGE_SIZE + pending, seconds };
        let before = self.advisor.needs_every_reference().then(thread_time);
        let advice = self.advisor.take(Input::Room(room));
        let choosing = before.map_or(Duration::ZERO, |it| thread_time() - it);
        let dropped = advice.iter().map(|it| u64::from(it.range().pages)).sum();
        self.payoff.note_advice(choosing, dropped, capacity);
        if advice.is_empty() {
            return;
        }
        let Some(executor) = traced_since.and_then(|since| self.take_lock(since)) else {
            self.advisor.take(Input::Idle);
            self.waits_for_lock = true;
            return;
        };
        let locate =
            |advice: &Advice| Some((*advice, profile.files().locator(advice.range().file)?));
        executor.submit(advice.iter().filter_map(locate).collect());
    }

    /// Returns false if its cgroup is gone.
    pub fn read_memory(&mut self, in_full: bool) -> bool {
        self.memory.update(Resident::of(self.last_miss.0).unwrap_or_default(), in_full)
    }

    fn take_lock(&mut self, traced_since: SystemTime) -> Option<&Executor> {
        self.lock = self.lock.take().or_else(|| AdviceLock::try_take(&self.memory.domain.key()));
        self.is_locked_out = self.lock.is_none();
        if self.executor.is_none() && !self.is_locked_out {
            self.executor = Executor::start(traced_since).ok();
        }
        self.executor.as_ref()
    }
}
