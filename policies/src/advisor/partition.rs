//! Each context's share of the cache: the policy that its verdict calls for, and its chunks in the
//! order that it used them.

use std::collections::{BTreeSet, VecDeque};
use std::ops::{Index, IndexMut};

use super::chunks::{ChunkId, Chunks};
use super::first_pass::FirstPass;
use super::irregular::IRREGULAR_RECENCY;
use super::prefetch::Predictor;
use super::rescans::Rescan;
use super::types::{Pin, Reason, Tally};
use crate::detect::{AmpDetector, Classifier};
use crate::{Access, ContextId, Map, PageRange, Pattern, ProcessId, Reference};

/// The most contexts known at once. Those idle longest, and never advised, make way.
const MAX_PARTITIONS: usize = 8192;
/// The most contexts with a policy at once.
const MAX_MANAGED: usize = 64;
/// The most chunks queued in one partition. Older ones are left to go stale.
const MAX_QUEUED: usize = 1 << 15;
/// A forward jump of at most this many pages passes over them; a longer one is a seek.
const MAX_SKIP: u64 = 512;
/// One fault can map several large folios without a trace.
const MAX_MAPPED_SKIP: u64 = 4096;
/// A loop starves while LRU would miss more than this share of it, and until it would miss less
/// than the second.
const STARVES_ABOVE: f64 = 0.25;
const FED_BELOW: f64 = 0.03;

/// Zero is the default partition, which holds what nothing else claims.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PartitionId(u16);

impl PartitionId {
    pub const DEFAULT: Self = Self(0);
}

#[derive(Clone, Copy, Debug)]
pub struct Queued {
    pub chunk: ChunkId,
    ticket: u32,
}

#[derive(Debug, Default)]
pub struct Partition {
    pub context: ContextId,
    pub pattern: Pattern,
    pub pin: Option<Pin>,
    /// The policy that its verdict or pin calls for, if that is not the kernel's own.
    pub policy: Option<Pin>,
    pub tally: Tally,
    /// Pages that it brought into the cache, and those that the disk was asked for.
    pub inserted: u64,
    pub read_from_disk: u64,
    pub last_use: u64,
    /// The process of its latest reference, if that was a fault.
    pub mapper: Option<ProcessId>,
    /// The mean time from its use of a chunk to the next use by any loop. Its inverse is the
    /// marginal gain: the hits that one more page would bring.
    pub wait: f64,
    /// The recent share of its references that LRU would miss.
    lru_misses: f64,
    pub starving: bool,
    /// Regret since the last withdrawal of anyone's advice.
    pub recent_regret: u64,
    pub withdrawn_until: u64,
    withdrawals: u32,
    pub predictor: Predictor,
    pub rescan: Rescan,
    pub first_pass: FirstPass,
    last_miss: PageRange,
    /// Pages referenced or passed over.
    progress: u64,
    /// Where it last was in a few files, and how many pages it jumped to get there.
    positions: [(PageRange, u32); 4],
    /// Chunks that the reader may still be in, each with the progress at which it will not be.
    near: VecDeque<(Queued, u64)>,
    /// Chunks that it has left behind, oldest first.
    pub behind: VecDeque<Queued>,
    pub is_irregular: bool,
    writes: bool,
    /// An irregular loop's chunks, by how far into their files they lie.
    pub ranked: Option<BTreeSet<(u64, ChunkId)>>,
}

impl Partition {
    /// Moves the reader, and returns the pages that it is now known to have passed over.
    ///
    /// A jump counts only once the next reference goes on from it: a B-tree scan looks ahead to
    /// an interior page, and comes back.
    pub fn advance(&mut self, reference: &Reference) -> PageRange {
        let range = reference.range;
        self.mapper = (reference.access == Access::Mapped).then_some(reference.process);
        let reach = if self.mapper.is_some() { MAX_MAPPED_SKIP } else { MAX_SKIP };
        let position = &mut self.positions[range.file.0 as usize % 4];
        let (previous, jump) = *position;
        let gap = range.first.wrapping_sub(previous.end());
        let goes_on = previous.pages > 0 && previous.file == range.file && gap <= reach;
        *position = (range, if goes_on { gap as u32 } else { 0 });
        let pages = if goes_on { jump } else { 0 };
        self.progress += u64::from(range.pages) + u64::from(pages);
        PageRange { file: range.file, first: previous.first - u64::from(pages), pages }
    }

    /// Takes in pages that it read in. `is_ghost` says that they were cached before.
    pub fn note_miss(&mut self, range: PageRange, is_ghost: bool) {
        let last = std::mem::replace(&mut self.last_miss, range);
        self.first_pass.note_miss(last, range);
        self.rescan.note_miss(last, range, is_ghost);
    }

    /// Queues a chunk that the reader is in. It is behind once the reader is `lag` pages on.
    pub fn enqueue(&mut self, chunks: &mut Chunks, chunk: ChunkId, lag: u64) {
        let clear_at = self.progress + lag;
        match self.near.back_mut() {
            Some((last, at)) if last.chunk == chunk && last.is_current(chunks) => *at = clear_at,
            _ => {
                chunks[chunk].ticket = chunks[chunk].ticket.wrapping_add(1);
                self.near.push_back((Queued { chunk, ticket: chunks[chunk].ticket }, clear_at));
            }
        }
        while let Some((queued, _)) = self.near.pop_front_if(|(_, at)| *at <= self.progress) {
            if self.behind.len() >= MAX_QUEUED {
                self.behind.retain(|queued| queued.is_current(chunks));
                self.behind.drain(..self.behind.len().saturating_sub(MAX_QUEUED / 2));
            }
            self.behind.push_back(queued);
        }
    }

    /// Takes in whether LRU would have missed one sampled page, out of a cache of `samples`.
    pub fn note_lru(&mut self, missed: bool, samples: usize) {
        let window = if self.starving { samples.max(16) } else { 16 };
        self.lru_misses += (f64::from(u8::from(missed)) - self.lru_misses) / window as f64;
        self.starving = self.lru_misses > if self.starving { FED_BELOW } else { STARVES_ABOVE };
    }

    /// Its tally. A miss on a hole costs no read, so a hit there saves none.
    pub fn outcome(&self) -> Tally {
        let share = (self.read_from_disk as f64 / self.inserted as f64).min(1.0);
        Tally { saved: (self.tally.saved as f64 * share) as i64, ..self.tally }
    }

    pub fn is_starving_loop(&self) -> bool {
        self.policy == Some(Pin::Mru) && self.starving
    }

    /// Whether its verdict says that it comes back to what it has read.
    pub fn returns_to_pages(&self) -> bool {
        !matches!(self.pattern, Pattern::Sequential | Pattern::Unknown)
    }

    /// Leaves this partition to the kernel for a time that doubles with each withdrawal.
    pub fn withdraw(&mut self, now: u64, capacity: u64) {
        let pause = capacity.max(self.wait as u64) << self.withdrawals.min(10);
        self.withdrawn_until = now.saturating_add(pause);
        self.withdrawals += 1;
    }

    /// Why it has no policy, supposing that the target is short of cache.
    pub fn reason_for_none(&self, now: u64) -> Reason {
        match self.pattern {
            _ if self.pin.is_some() => Reason::Rule,
            _ if self.writes => Reason::Writes,
            _ if now < self.withdrawn_until => Reason::Withdrawn,
            _ if self.predictor.is_striding() => Reason::Strided,
            Pattern::Loop if self.starving && self.tally.dropped > 0 => Reason::LoopIdle,
            Pattern::Loop => Reason::LoopFits,
            Pattern::Sequential => Reason::NobodyNeedsRoom,
            Pattern::Unknown => Reason::NoVerdict,
            _ => Reason::KernelSuits,
        }
    }
}

impl Queued {
    /// False once the chunk has been used again, or has gone.
    pub fn is_current(self, chunks: &Chunks) -> bool {
        let chunk = &chunks[self.chunk];
        chunk.ticket == self.ticket && chunk.resident() & !chunk.dropping != 0
    }
}

/// What a context's footprint is measured against, in pages.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// The smallest footprint worth managing.
    pub least: u64,
    pub capacity: u64,
}

pub struct Partitions {
    slots: Vec<Partition>,
    by_context: Map<(ContextId, Option<Pin>), PartitionId>,
    free: Vec<PartitionId>,
    managed: Vec<PartitionId>,
}

impl Partitions {
    pub fn new() -> Self {
        let slots = vec![Partition::default()];
        Self { slots, by_context: Map::default(), free: Vec::new(), managed: Vec::new() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Partition> {
        self.by_context.values().map(|&id| &self[id])
    }

    /// The partitions that have a policy.
    pub fn managed(&self) -> &[PartitionId] {
        &self.managed
    }

    /// A rule may cover only some of a context's files, so each pin has a partition of its own.
    pub fn of(&mut self, context: ContextId, pin: Option<Pin>) -> PartitionId {
        if let Some(&id) = self.by_context.get(&(context, pin)) {
            return id;
        }
        if self.by_context.len() >= MAX_PARTITIONS {
            self.forget_idle();
        }
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Partition::default());
            PartitionId(self.slots.len() as u16 - 1)
        });
        self[id] = Partition { context, pin, ..Partition::default() };
        self.by_context.insert((context, pin), id);
        id
    }

    /// Sets a partition's policy: by its pin, else by AMP's verdict, else by DEAR's.
    pub fn classify(
        &mut self,
        id: PartitionId,
        by: &Reference,
        verdicts: &Classifier,
        sizes: Sizes,
    ) {
        let detector = verdicts.context(by.context);
        let partition = &mut self[id];
        partition.pattern = detector.map_or(Pattern::Unknown, AmpDetector::pattern);
        partition.writes = by.access == Access::Write;
        let footprint = detector.map_or(0, AmpDetector::footprint);
        partition.first_pass.note_verdict(by.weight, partition.pattern, footprint, sizes.capacity);
        let is_presumed_loop =
            partition.first_pass.is_presumed_loop() && partition.mapper.is_none();
        // A burst of readahead looks like a sweep for a moment.
        let sweeps =
            partition.rescan.is_sweeping() && !partition.first_pass.leaps_in_bulk(sizes.capacity);
        partition.is_irregular = is_presumed_loop
            || (partition.mapper.is_none()
                && !sweeps
                && detector.and_then(AmpDetector::recency) > Some(IRREGULAR_RECENCY));
        let verdict = match partition.pattern {
            Pattern::Unknown => verdicts.process(by.process),
            // AMP has no verdict for skew, and calls it one of these.
            Pattern::Other | Pattern::Clustered
                if verdicts.process(by.process) == Pattern::Probabilistic =>
            {
                Pattern::Probabilistic
            }
            confident => confident,
        };
        // A context that has touched only a few pages has nothing worth managing.
        let is_small = detector.is_none() || footprint < sizes.least;
        let policy = match (partition.pin, verdict) {
            (Some(Pin::Exclude), _) => None,
            (Some(pin), _) => Some(pin),
            // A writer's misses cost no read, and its pages cannot be dropped until written back.
            _ if by.access == Access::Write => None,
            _ if is_small || verdicts.clock() < partition.withdrawn_until => None,
            (None, Pattern::Loop) => Some(Pin::Mru),
            _ if partition.rescan.is_on || is_presumed_loop => Some(Pin::Mru),
            (None, Pattern::Sequential) => Some(Pin::DropFirst),
            (None, Pattern::Probabilistic) => Some(Pin::Lfu),
            _ => None,
        };
        // A pinned loop has no period until it first returns; it is at least as long as so far.
        let is_rescan = partition.rescan.is_on && partition.pattern != Pattern::Loop;
        let rescan_period = is_rescan.then_some(partition.rescan.period as u64);
        let period = rescan_period.or(detector.and_then(AmpDetector::period));
        if policy == Some(Pin::Mru) && (partition.policy != policy || period.is_none()) {
            partition.wait = period.unwrap_or(verdicts.clock()) as f64;
        }
        self.set_policy(id, policy);
    }

    pub fn set_policy(&mut self, id: PartitionId, policy: Option<Pin>) {
        if self[id].policy == policy {
            return;
        }
        self.managed.retain(|&other| other != id);
        if policy.is_some() && self.managed.len() >= MAX_MANAGED {
            let idlest = self.managed.iter().copied().min_by_key(|&id| self[id].last_use);
            self.set_policy(idlest.unwrap_or_default(), None);
        }
        self.managed.extend(policy.map(|_| id));
        let partition = &mut self[id];
        partition.policy = policy;
        partition.ranked = None;
        partition.near = VecDeque::new();
        partition.behind = VecDeque::new();
    }

    fn forget_idle(&mut self) {
        let mut known: Vec<PartitionId> = self.by_context.values().copied().collect();
        known.sort_by_key(|&id| (self[id].tally != Tally::default(), self[id].last_use));
        for &id in &known[..MAX_PARTITIONS / 2] {
            self.set_policy(id, None);
            let Partition { context, pin, .. } = self[id];
            self.by_context.remove(&(context, pin));
            self.free.push(id);
        }
    }
}

impl Index<PartitionId> for Partitions {
    type Output = Partition;

    fn index(&self, id: PartitionId) -> &Partition {
        &self.slots[usize::from(id.0)]
    }
}

impl IndexMut<PartitionId> for Partitions {
    fn index_mut(&mut self, id: PartitionId) -> &mut Partition {
        &mut self.slots[usize::from(id.0)]
    }
}
