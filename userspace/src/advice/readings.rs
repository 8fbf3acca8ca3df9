//! Keeping the reading of one cache's memory fresh, without disturbing the kernel.
//!
//! Reading a cgroup's statistics flushes them, and reclaim acts on fresher ones: uniform random reads
//! in a new cgroup cost 12% more. So unless advice needs them, they are read only as often as the kernel
//! flushes them itself, or when a process has grown. Other changes in use are put down to the cache.

use std::time::{Duration, Instant};

use crate::events::{Memory, MemorySource};
use crate::os::memory::{Domain, Resident};

const KERNEL_FLUSH: Duration = Duration::from_secs(2);
/// A process has grown once it has taken this fraction of the limit more.
const GROWTH_SHARE: u64 = 32;
/// A cgroup with less cache than this has only just started.
const IN_USE_BYTES: u64 = 8 << 20;

pub struct Readings {
    pub domain: Domain,
    pub latest: Memory,
    read_at: Instant,
    /// The most that one process has been seen to hold: of its own at a full reading, of files, and of
    /// files and shared memory.
    most_own: u64,
    most_mapped: u64,
    most_backed: u64,
    /// The kernel's count at the start. None if the cache was not in use, so that ampd sees all.
    refaulted_before: Option<u64>,
}

impl Readings {
    pub fn new(mut domain: Domain, pid: u32) -> Self {
        let first = domain.read().unwrap_or_default();
        let refaulted_before = (first.cached >= IN_USE_BYTES).then_some(first.uses.refaulted);
        let (read_at, [most_own, most_mapped, most_backed]) = (Instant::now(), [0; 3]);
        let mut readings = Self {
            domain,
            latest: first,
            read_at,
            most_own,
            most_mapped,
            most_backed,
            refaulted_before,
        };
        let process = readings.look_at(Resident::of(pid).unwrap_or_default());
        readings.latest = readings.complete(first, process);
        readings
    }

    pub fn counts_refaults(&self) -> bool {
        self.refaulted_before.is_some() && self.latest.source != MemorySource::Host
    }

    pub fn is_stale(&self) -> bool {
        self.read_at.elapsed() >= KERNEL_FLUSH
    }

    /// Returns false if the cgroup is gone. `process` is the one that last missed.
    pub fn update(&mut self, process: Resident, in_full: bool) -> bool {
        let process = self.look_at(process);
        let has_grown = process.peak > self.most_own + self.latest.limit / GROWTH_SHARE;
        let Memory { source, limit, used: before, cached, .. } = self.latest;
        let reading = if in_full || has_grown || source == MemorySource::Host {
            self.read_at = Instant::now();
            self.domain.read().map(|memory| self.complete(memory, process))
        } else {
            self.domain.free_bytes().map(|free| {
                let used = limit.saturating_sub(free);
                Memory { used, cached: (cached + used).saturating_sub(before), ..self.latest }
            })
        };
        let Ok(mut memory) = reading else { return false };
        memory.uses.mapped = memory.uses.mapped.max(self.most_mapped.min(memory.cached));
        self.latest = memory;
        true
    }

    /// Leaves mapped pages out of its peak.
    fn look_at(&mut self, process: Resident) -> Resident {
        self.most_mapped = self.most_mapped.max(process.files);
        self.most_backed = self.most_backed.max(process.files + process.shared);
        let peak = process.peak.saturating_sub(self.most_backed).max(process.anonymous);
        Resident { peak, ..process }
    }

    fn complete(&mut self, mut memory: Memory, process: Resident) -> Memory {
        self.most_own = self.most_own.max(process.peak);
        let uses = &mut memory.uses;
        uses.burst = process.peak - process.anonymous;
        uses.refaulted = self.refaulted_before.map_or(0, |it| uses.refaulted.saturating_sub(it));
        memory
    }
}
