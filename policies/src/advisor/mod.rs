//! The advisor: references and memory state in, page ranges out.
//!
//! A stock kernel can be made to act as MRU from outside. Leave a stable part of a loop cached,
//! and drop the rest just behind the reader, so that reclaim never has to run.

mod chunks;
mod first_pass;
mod irregular;
mod partition;
mod prefetch;
mod pressure;
mod rescans;
mod self_check;
mod shadow;
mod tracking;
mod types;
mod victims;

use chunks::{ChunkId, Chunks};
use partition::{Partition, Partitions};
use pressure::Pressure;
use shadow::Shadow;
pub use types::{Advice, Config, Pin, Reason, Room, Status, Tally};
pub use victims::WRITEBACK_SECONDS;

use crate::detect::Classifier;
use crate::{ContextId, Pattern};

/// Advice stays cautious for this many seconds after events were lost.
const CAUTIOUS_SECONDS: u32 = 5;
/// A loop that has been silent for this many of its periods has ended.
const ENDED_AFTER_PERIODS: f64 = 3.0;
/// Contexts that return to their pages are suffering once they re-read this fraction of the cache.
const SUFFERING_SHARE: u64 = 32;

/// Advises one cache: that of a cgroup, or of the host.
pub struct Advisor {
    config: Config,
    chunks: Chunks,
    partitions: Partitions,
    pressure: Pressure,
    shadow: Shadow,
    /// The classifier's clock: now, and at the last advice.
    now: u64,
    last_advised: u64,
    /// Whether reclaim is at work and some context would gain by another's giving way.
    is_engaged: bool,
    has_dropped: bool,
    /// Pages that reclaim took from contexts that then came back for them.
    rereads: u64,
    /// How many periods of a loop the default partition's oldest page may wait.
    patience: f64,
    /// The mean number of uses that others make of a chunk between a loop's visits.
    usual_other_uses: f64,
    /// Recent gains over LRU less losses, in pages.
    balance: i64,
    cautious_until: u32,
    /// Pages to prefetch, unless the reader gets to them before the next advice.
    prefetches: Vec<(ChunkId, u64)>,
    queued_prefetches: u64,
    unused_prefetches: u64,
    last_prefetch: Option<u64>,
}

impl Advisor {
    /// An advisor that knows of no cached page.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            chunks: Chunks::new(config.chunk_order, config.max_chunks),
            partitions: Partitions::new(),
            pressure: Pressure::new(config),
            shadow: Shadow::default(),
            now: 0,
            last_advised: 0,
            is_engaged: false,
            has_dropped: false,
            rereads: 0,
            patience: *victims::PATIENCE.start(),
            usual_other_uses: 0.0,
            balance: 0,
            cautious_until: 0,
            prefetches: Vec::new(),
            queued_prefetches: 0,
            unused_prefetches: 0,
            last_prefetch: None,
        }
    }

    /// Fills `advice`, which should be empty, with what to do now.
    pub fn advise(&mut self, room: Room, verdicts: &Classifier, advice: &mut Vec<Advice>) {
        self.now = verdicts.clock();
        let elapsed = self.now.saturating_sub(std::mem::replace(&mut self.last_advised, self.now));
        let judged = self.chunks.resident_pages() - self.chunks.mapped_pages();
        // The rest of the cache is other processes', or is mapped and used without a trace.
        let reach = (judged + room.free).min(room.capacity);
        self.shadow.resize(reach);
        let wanted = self.pressure.update(room, self.now, room.capacity - reach);
        self.end_idle_loops();
        if !self.pressure.is_on() {
            self.rereads = 0;
        }
        self.is_engaged = self.pressure.is_on() && self.someone_needs_room();
        if self.is_engaged {
            let disposed = self.dispose(advice);
            let dropped = disposed + self.drop_pages(wanted.saturating_sub(disposed), advice);
            self.pressure.note_dropped(dropped, self.now);
            self.has_dropped |= dropped > 0;
            self.credit_mapped_loops(elapsed);
            victims::merge_drops(advice);
        }
        self.queued_prefetches = 0;
        for (id, mask) in self.prefetches.drain(..) {
            let wanted = mask & self.chunks[id].prefetched & !self.chunks[id].resident();
            advice.extend(self.chunks.ranges(id, wanted).map(Advice::Prefetch));
        }
    }

    /// Whether to pass on the references that sampling skips. They show which pages are done with.
    pub fn needs_every_reference(&self) -> bool {
        self.is_engaged || self.is_prefetching()
    }

    /// Whether readers' progress is urgent, since they could overtake the prefetched pages.
    pub fn is_prefetching(&self) -> bool {
        let horizon = 2 * self.config.prefetch_budget;
        self.last_prefetch.is_some_and(|at| self.now.saturating_sub(at) < horizon)
    }

    /// Takes back drops that will not be carried out.
    pub fn retract(&mut self, advice: &[Advice]) {
        for advice in advice {
            let Advice::Drop { range, .. } = *advice else { continue };
            for (index, mask) in self.chunks.split(range) {
                if let Some(id) = self.chunks.find(range.file, index) {
                    self.chunks[id].dropping &= !mask;
                }
            }
        }
    }

    /// Stops needing anything, until [`Self::advise`] is next called.
    pub fn stand_down(&mut self) {
        (self.is_engaged, self.last_prefetch) = (false, None);
    }

    /// Limits advice for a while to dropping behind confirmed loops.
    pub fn note_lost_events(&mut self) {
        self.cautious_until = self.pressure.room.seconds.saturating_add(CAUTIOUS_SECONDS);
    }

    /// The advice for each known context.
    pub fn statuses(&self) -> impl Iterator<Item = (ContextId, Status)> {
        self.partitions.iter().map(|partition| {
            let policy = self.policy_in_force(partition).filter(|&policy| {
                let is_fed = policy == Pin::Mru && !partition.starving && partition.pin.is_none();
                self.is_engaged && !is_fed
            });
            let reason = match policy {
                _ if partition.pin == Some(Pin::Exclude) => Reason::Rule,
                _ if !self.pressure.is_on() => Reason::NoPressure,
                _ if self.is_cautious() => Reason::Cautious,
                None => partition.reason_for_none(self.now),
                Some(_) if partition.pin.is_some() => Reason::Rule,
                Some(Pin::Mru) if partition.pattern == Pattern::Loop => Reason::LoopTooLarge,
                Some(Pin::Mru) if partition.rescan.is_on => Reason::Rescans,
                Some(Pin::Mru) if partition.first_pass.is_presumed_loop() => Reason::FirstPass,
                Some(Pin::Mru) => Reason::ProcessLoops,
                Some(_) => Reason::OthersNeedRoom,
            };
            (partition.context, Status { policy, reason, tally: partition.outcome() })
        })
    }

    fn is_cautious(&self) -> bool {
        self.pressure.room.seconds < self.cautious_until
    }

    fn policy_in_force(&self, partition: &Partition) -> Option<Pin> {
        partition.policy.filter(|_| !self.is_cautious() || partition.pattern == Pattern::Loop)
    }

    fn someone_needs_room(&self) -> bool {
        let is_suffering = self.rereads > self.pressure.room.capacity / SUFFERING_SHARE;
        self.partitions.managed().iter().map(|&id| &self.partitions[id]).any(|partition| {
            match partition.policy {
                _ if partition.pin.is_some() => true,
                Some(Pin::Mru) => {
                    partition.starving
                        && (partition.pattern == Pattern::Loop
                            || partition.rescan.is_on
                            || partition.first_pass.is_presumed_loop())
                }
                Some(Pin::DropFirst) => is_suffering && partition.starving,
                // The kernel's own lists already favour pages in frequent use, and by the page.
                _ => false,
            }
        })
    }

    fn end_idle_loops(&mut self) {
        let has_ended = |partition: &Partition| {
            let period = partition.wait.max(self.pressure.room.capacity as f64);
            self.now.saturating_sub(partition.last_use) as f64 > ENDED_AFTER_PERIODS * period
        };
        let mut managed = self.partitions.managed().iter().copied();
        if let Some(ended) = managed.find(|&id| has_ended(&self.partitions[id])) {
            self.partitions.set_policy(ended, None);
        }
    }
}

fn pages_in(mask: u64) -> u64 {
    mask.count_ones().into()
}
