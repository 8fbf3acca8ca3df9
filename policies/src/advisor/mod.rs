//! The advisor: what happens to a cache in, page ranges out.
//!
//! A stock kernel can be given another policy from outside. Drop the pages that are worth least a
//! little before memory runs out, and reclaim never has to choose.
//!
//! | file | answers |
//! |---|---|
//! | `chunks`, `tracking` | Which pages are cached, and who last used them? |
//! | `samples`, `reuse` | How long does each context's data wait to be used again? |
//! | `spot_checks`, `turns` | Are mapped pages in use, and in a loop? |
//! | `partition`, `drivers` | Whose verdict calls for advice? |
//! | `pressure` | When, and how much? |
//! | `victims` | Which pages? |
//! | `writers` | Which written pages will nobody read? |
//! | `gate` | May they be touched, and can the kernel drop them? |
//! | `baselines`, `accounting` | What would the kernel alone have read? |
//! | `self_check` | Is it working? |
//! | `habits` | What carries over to the next run? |

mod accounting;
mod baselines;
mod chunks;
mod drivers;
mod gate;
mod habits;
mod ids;
mod partition;
mod pressure;
mod reuse;
mod samples;
mod scattered;
mod self_check;
mod spot_checks;
mod tracking;
mod turns;
mod types;
mod victims;
mod writers;

use baselines::Each;
use chunks::Chunks;
use gate::Gate;
pub use gate::WRITEBACK_SECONDS;
use ids::{Class, Kind, PartitionId};
use partition::{Partition, Partitions};
use pressure::Pressure;
use samples::Samples;
use self_check::SelfCheck;
pub use types::{Advice, Config, Habit, Input, Outcome, Policy, Reason, Room, Status, User};
use victims::{Choice, Ranking};
use writers::Unsynced;

use crate::{ContextId, Map, Pattern};

/// Advice stays cautious for this many seconds after events were lost.
const CAUTIOUS_SECONDS: u32 = 5;
/// The evidence is reviewed this many times in each cacheful read in.
const REVIEWS: u64 = 16;
/// The same while no verdict or rule could call for advice. A new one brings a review at once.
const IDLE_REVIEWS: u64 = 2;
/// Less than this fraction of the cache is not worth starting advice for.
const NOTABLE_SHARE: u64 = 32;

/// Advises one cache: that of a cgroup, or of the host. Its decisions depend on its inputs alone.
#[derive(Default)]
pub struct Advisor {
    config: Config,
    chunks: Chunks,
    partitions: Partitions,
    samples: Samples,
    ranking: Ranking,
    pressure: Pressure,
    self_check: SelfCheck,
    recalled: Map<ContextId, Habit>,
    unsynced: Unsynced,
    /// The time: how many pages have been read in.
    now: u64,
    last_review: u64,
    next_review: u64,
    /// Whether some partition is driving advice.
    is_engaged: bool,
    /// The latest review at which one was.
    last_driven: u64,
    /// Since when sampling has hidden no reference. Before that, a chunk only seemed to be idle.
    followed_since: u64,
    /// Until when the cache holds what we chose, and how much has been read in such times.
    steers_until: u64,
    read_under_advice: u64,
    /// In seconds.
    cautious_until: u32,
    /// The part of the cache that is other processes', or is mapped and used without a trace.
    opaque: u64,
    /// The drivers of the latest bet, who answer for its losses.
    bettors: Vec<PartitionId>,
    /// For how many more pages age is to choose the victims, once the bets have ended.
    to_undo: u64,
    /// See [`Self::is_kernel_misled`].
    misled_until: u64,
}

impl Advisor {
    /// An advisor that knows of no cached page.
    pub fn new(config: Config) -> Self {
        Self {
            config,
            chunks: Chunks::new(config.chunk_order, config.max_chunks),
            samples: Samples::new(config),
            pressure: Pressure::new(config),
            ..Self::default()
        }
    }

    /// Takes in one input. Only [`Input::Room`] is answered with advice.
    pub fn take(&mut self, input: &Input) -> Vec<Advice> {
        match *input {
            Input::Referenced { ref reference, rule, verdict } => {
                self.referenced(reference, rule, verdict)
            }
            Input::ReferencedByOther(range) => self.referenced_by_other(range),
            Input::Inserted { range, order, by: Some(by) } => self.inserted(range, order, by),
            Input::Inserted { by: None, .. } => {}
            Input::ReadFromDisk { pages, by } => {
                let id = self.partition_of(by);
                self.partitions[id].read_from_disk += u64::from(pages);
            }
            Input::Evicted(range) => self.evicted(range),
            Input::Synced(file) => self.synced(file),
            // A cgroup with no limit reports a vast one.
            Input::Room(room) => {
                return self.advise(Room { capacity: room.capacity.min(1 << 40), ..room });
            }
            Input::EventsLost => {
                self.cautious_until = self.pressure.room.seconds.saturating_add(CAUTIOUS_SECONDS);
                self.next_review = self.now;
            }
            Input::Idle => {
                (self.is_engaged, self.steers_until) = (false, 0);
                self.chunks.forget_advice();
            }
            Input::Recalled(context, habit) => drop(self.recalled.insert(context, habit)),
        }
        Vec::new()
    }

    /// Whether to pass on the references that sampling skips. They show which pages are done with.
    pub fn needs_every_reference(&self) -> bool {
        self.is_engaged
    }

    /// Whether reclaim has lately been taking the target's pages.
    pub fn is_under_pressure(&self) -> bool {
        self.pressure.is_on
    }

    /// Whether the kernel has lately evicted much that LRU would have kept. It does so when its
    /// figures for the lengths of its lists are out of date, which reading them cures.
    pub fn is_kernel_misled(&self) -> bool {
        self.pressure.is_on && self.now < self.misled_until
    }

    /// The reads saved so far, against the baseline that read more.
    pub fn most_saved(&self) -> i64 {
        self.self_check.total.lru.max(self.self_check.total.lists)
    }

    /// About how much memory its tables take.
    pub fn heap_bytes(&self) -> usize {
        // With their entries in the indexes over them.
        let [chunk, sample] =
            [size_of::<chunks::Chunk>() + 48, 2 * size_of::<samples::Page>() + 48];
        self.chunks.len() * chunk
            + self.samples.pages.len() * sample
            + self.samples.reuse.len() * size_of::<reuse::Reuse>()
            + self.partitions.len() * size_of::<Partition>()
    }

    /// The advice for each known context.
    pub fn statuses(&self) -> impl Iterator<Item = (ContextId, Status)> {
        self.partitions.ids().map(|id| {
            let (policy, reason) = self.explain(id);
            let partition = &self.partitions[id];
            let outcome =
                Outcome { saved: self.claim(partition.gain_on_disk()), ..partition.outcome };
            (partition.context, Status { policy, reason, outcome })
        })
    }

    fn advise(&mut self, room: Room) -> Vec<Advice> {
        let (earlier, was_on) = (self.pressure.room, self.pressure.is_on);
        self.chunks.fit(room.capacity, self.config.max_chunks);
        let wanted = self.pressure.update(room, self.opaque);
        let has_calmed = earlier.seconds < self.cautious_until && !self.is_cautious();
        let has_turned = self.self_check.is_rereading(self.now) != self.ranking.is_rereading;
        if has_turned && (self.is_engaged || self.partitions.ids().any(|id| self.may_drive(id))) {
            self.review_soon();
        }
        if self.now >= self.next_review || self.pressure.is_on != was_on || has_calmed {
            self.review();
        }
        let gate = &mut Gate { advice: Vec::new(), now: self.now, seconds: room.seconds };
        self.is_engaged = self.ranking.has_work();
        if self.is_engaged {
            // Pages that a rule calls worthless cost nothing to keep free, so plenty go early.
            let spare = (room.capacity / 3).saturating_sub(room.free);
            let mut early = self.drop_pages(spare, Some(Policy::DropFirst), gate);
            for id in self.ranking.sweeps.clone() {
                early += self.place_spot_checks(id, gate);
            }
            let written = self.drop_behind_writers(spare.saturating_sub(early), gate);
            let rest = wanted.saturating_sub(early + written);
            let dropped = early + self.drop_pages(rest, None, gate);
            self.pressure.note_dropped(dropped + written);
            if self.ranking.choice == Choice::ByWorth {
                // A bet changes which pages are cached, and which of them are active.
                self.to_undo = (self.to_undo + 2 * dropped).min(room.capacity);
            }
            if dropped + written > 0 {
                self.steers_until = self.now.saturating_add(room.capacity);
            }
            gate.merge_drops();
        }
        std::mem::take(&mut gate.advice)
    }

    /// Brings the evidence up to date, and settles whose verdicts call for advice.
    fn review(&mut self) {
        let Room { capacity, free, .. } = self.pressure.room;
        let elapsed = self.now - std::mem::replace(&mut self.last_review, self.now);
        let may_drive = self.partitions.ids().any(|id| self.may_drive(id) || self.writes_once(id));
        self.next_review = self.now + capacity / if may_drive { REVIEWS } else { IDLE_REVIEWS } + 1;
        let is_checked = |id| self.ranking.sweeps.contains(&id);
        let [resident, silent] = self.samples.review(self.now, elapsed, capacity, is_checked);
        // LRU is given the whole cache, in case the pages that we cannot see are of no use.
        self.samples.baselines.room =
            Each { lru: capacity, lists: (resident + free).min(capacity) };
        self.opaque = capacity.saturating_sub(resident - silent + free);
        if self.ranking.choice != Choice::ByWorth || !self.ranking.has_work() {
            self.to_undo = self.to_undo.saturating_sub(elapsed);
        }
        self.choose_drivers();
        if self.ranking.has_work() {
            self.last_driven = self.now;
            if !self.chunks.has_queues() {
                self.open_queues();
            }
            self.appraise();
            self.rank_others();
        } else if self.now - self.last_driven > capacity {
            self.chunks.close_queues();
            self.ranking.by_place.clear();
        }
        let factor = (-(elapsed as f32) / capacity.max(1) as f32).exp2();
        for partition in self.partitions.iter_mut() {
            partition.has_starved |= partition.is_starving(capacity);
            partition.fade(factor);
        }
    }

    /// Works out what each class's pages are worth.
    fn appraise(&mut self) {
        let has_nothing_to_offer = |class: Class| {
            !self.ranking.drivers.contains(&class.partition)
                && self.chunks.queue(class, self.now).next().is_none()
        };
        for (class, reuse) in &mut self.samples.reuse {
            let is_stream = self.partitions[class.partition].pattern == Pattern::Sequential;
            match class.kind {
                // AMP's verdict is the only evidence on pages that are older than any so far.
                Kind::Used if is_stream && reuse.returns() < 1.0 => reuse.assume_no_returns(),
                // A program's start has hundreds of contexts with a page each.
                _ if reuse.returns() + reuse.pages() < 2.0 => {}
                _ if has_nothing_to_offer(*class) => {}
                _ => reuse.appraise(),
            }
        }
    }

    /// A new policy should not wait long, nor a wavering verdict cause a review at every turn.
    fn review_soon(&mut self) {
        let soonest = self.last_review + self.capacity() / (REVIEWS * REVIEWS);
        self.next_review = self.next_review.min(soonest);
    }

    fn is_cautious(&self) -> bool {
        self.pressure.room.seconds < self.cautious_until
    }

    fn capacity(&self) -> u64 {
        self.pressure.room.capacity
    }
}
