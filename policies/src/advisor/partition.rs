//! What the advisor knows of each context, and the policy that its verdict calls for.

use derive_more::{Deref, DerefMut};
use index_vec::{IndexVec, index_vec};
use smart_default::SmartDefault;

use super::baselines::Gain;
use super::ids::PartitionId;
use super::scattered::Leaps;
use super::self_check::Withdrawal;
use super::spot_checks::SpotChecks;
use super::turns::Turns;
use super::types::{Habit, Outcome, Policy, Reason};
use crate::detect::Verdict;
use crate::{Access, ContextId, Map, Pattern, ProcessId, Reference};

/// The most contexts known at once. Those idle longest, and never advised, make way.
const MAX_PARTITIONS: usize = 2048;
/// A mapping must use this fraction of what it reads in for its used pages to be worth dropping.
const LEAST_USED_SHARE: f32 = 8.0;

#[derive(Debug, Default)]
pub struct Partition {
    pub context: ContextId,
    pub rule: Option<Policy>,
    pub pattern: Pattern,
    pub footprint: u64,
    /// What an earlier run saw it do, while that stands in for evidence.
    pub habit: Option<Habit>,
    /// The page references that it has made, and whether it has ever been short of memory.
    pub references: u64,
    pub has_starved: bool,
    /// The policy that its verdict or rule calls for, if that is not the kernel's own.
    pub policy: Option<Policy>,
    /// Its saving is worked out from `gain` when asked for.
    pub outcome: Outcome,
    pub gain: Gain,
    pub withdrawal: Withdrawal,
    /// Pages that it brought into the cache, and those of them that came from disk.
    pub inserted: u64,
    pub read_from_disk: u64,
    /// Its latest reference, the time of that, and how many pages it has referenced.
    pub latest: Reference,
    pub last_use: u64,
    pub progress: u32,
    /// Recent references to pages that the kernel alone would have had to read again.
    pub rereads: f32,
    /// The pages that it has lately referenced, and brought in.
    pub recently_used: f32,
    pub recently_inserted: f32,
    /// A scan of most of a cacheful keeps its policy until then, while its second pass is judged.
    pub presumed_until: u64,
    pub leaps: Leaps,
    pub turns: Turns,
    pub spot_checks: SpotChecks,
}

impl Partition {
    /// The process of its latest reference, if that was a fault.
    pub fn mapper(&self) -> Option<ProcessId> {
        (self.latest.access == Access::Mapped).then_some(self.latest.process)
    }

    /// Whether it could start advice, given the evidence for that.
    pub fn may_drive(&self) -> bool {
        // Of a mapping, only pages seen in use may go. Random faults would give up one page at a
        // time, each with an interrupt for the target, while their readahead filled the memory.
        let is_mostly_unused = self.mapper().is_some()
            && self.recently_used < self.recently_inserted / LEAST_USED_SHARE;
        match self.policy {
            Some(_) if self.rule.is_some() => true,
            Some(Policy::Mru | Policy::DropFirst) => !is_mostly_unused,
            // The kernel's own lists already favour pages in frequent use, and by the page.
            _ => false,
        }
    }

    /// Whether it sweeps through a mapping, so that the pages behind it may be dropped.
    pub fn sweeps_mapping(&self) -> bool {
        self.mapper().is_some() && self.may_drive()
    }

    /// Lets its recent counts fade.
    pub fn fade(&mut self, factor: f32) {
        for count in [&mut self.rereads, &mut self.recently_used, &mut self.recently_inserted] {
            *count *= factor;
        }
    }

    pub fn is_starving(&self, capacity: u64) -> bool {
        self.rereads > (capacity / super::NOTABLE_SHARE) as f32
    }

    /// See [`super::scattered`]. A mapping's readahead is the same wherever it misses.
    pub fn is_scattered(&self, capacity: u64) -> bool {
        self.rule.is_none() && self.mapper().is_none() && self.leaps.are_scattered(capacity)
    }

    /// Sets its policy: by its rule, else by AMP's verdict, else by DEAR's. A footprint below
    /// `least` has nothing worth managing.
    pub fn classify(&mut self, verdict: Verdict, now: u64, least: u64, capacity: u64) {
        let verdict = self.overrule(verdict);
        (self.pattern, self.footprint) = (verdict.context, verdict.footprint);
        let pattern = match verdict {
            // A mapped page faults only after eviction, so to DEAR any order looks like a loop.
            Verdict { context: Pattern::Unknown, process, .. } if self.mapper().is_none() => {
                process
            }
            // AMP has no verdict for skew, and calls it one of these.
            Verdict {
                context: Pattern::Other | Pattern::Clustered,
                process: Pattern::Probabilistic,
                ..
            } => Pattern::Probabilistic,
            _ => verdict.context,
        };
        // A reshuffled loop looks random until halfway through its second pass.
        match self.pattern {
            Pattern::Sequential if verdict.footprint > capacity / 2 => {
                self.presumed_until = now + capacity
            }
            // Records that share their first and last pages cloud the verdict of a first pass.
            Pattern::Unknown if now < self.presumed_until => self.presumed_until = now + capacity,
            Pattern::Unknown | Pattern::Other => {}
            _ => self.presumed_until = 0,
        }
        self.policy = match (self.rule, pattern) {
            (Some(Policy::None), _) => None,
            (Some(rule), _) => Some(rule),
            // A writer's misses cost no read, so it has nothing to keep. See `writers`.
            _ if self.latest.access == Access::Write || verdict.footprint < least => None,
            (_, Pattern::Loop) => Some(Policy::Mru),
            _ if self.pattern != Pattern::Sequential && now < self.presumed_until => {
                Some(Policy::Mru)
            }
            (_, Pattern::Sequential) => Some(Policy::DropFirst),
            (_, Pattern::Probabilistic) => Some(Policy::Lfu),
            _ => None,
        };
    }

    /// The verdict to act on. A habit ends when the detector speaks against it, or has had two passes.
    fn overrule(&mut self, fresh: Verdict) -> Verdict {
        let Some(habit) = self.habit else { return fresh };
        let passes = self.references as f64 / habit.footprint.max(1) as f64;
        let holds = match fresh.context {
            _ if passes > 2.0 => false,
            Pattern::Unknown => true,
            // So does any first pass look, and a reshuffled loop's second looks random at first.
            Pattern::Sequential => passes < 1.5,
            Pattern::Other => habit.pattern == Pattern::Loop && passes > 0.75,
            // Its verdict comes before the evidence that it is short of memory.
            pattern => pattern == habit.pattern && !self.has_starved,
        };
        self.habit = Some(habit).filter(|_| holds);
        let footprint = habit.footprint.max(fresh.footprint);
        if holds { Verdict { context: habit.pattern, footprint, ..fresh } } else { fresh }
    }

    /// Whether an earlier run found it to be a loop that is short of memory, as it may be now.
    pub fn is_known_to_starve(&self) -> bool {
        self.habit.is_some_and(|habit| habit.was_starving && habit.pattern == Pattern::Loop)
    }

    /// Why it starts no advice, supposing that the target is short of cache.
    pub fn reason_for_none(&self) -> Reason {
        match self.pattern {
            _ if self.rule.is_some() => Reason::Rule,
            _ if self.latest.access == Access::Write => Reason::Writes,
            Pattern::Loop if self.outcome.dropped > 0 => Reason::LoopIdle,
            Pattern::Loop => Reason::LoopFits,
            Pattern::Sequential => Reason::NobodyNeedsRoom,
            Pattern::Unknown => Reason::NoVerdict,
            _ => Reason::KernelSuits,
        }
    }

    /// A miss on a hole costs no read, so a hit there saves none.
    pub fn gain_on_disk(&self) -> Gain {
        let share = (self.read_from_disk as f64 / self.inserted as f64).min(1.0);
        self.gain.map(|pages| (pages as f64 * share) as i64)
    }
}

#[derive(Deref, DerefMut, SmartDefault)]
pub struct Partitions {
    #[deref]
    #[deref_mut]
    #[default(index_vec![Partition::default()])]
    slots: IndexVec<PartitionId, Partition>,
    /// A rule may cover only some of a context's files, so each has a partition of its own.
    by_context: Map<(ContextId, Option<Policy>), PartitionId>,
    free: Vec<PartitionId>,
}

impl Partitions {
    /// Every partition but the default.
    pub fn ids(&self) -> impl Iterator<Item = PartitionId> {
        self.by_context.values().copied()
    }

    pub fn find(&self, context: ContextId, rule: Option<Policy>) -> Option<PartitionId> {
        self.by_context.get(&(context, rule)).copied()
    }

    /// A partition for a new context, unless there is no room.
    pub fn add(&mut self, context: ContextId, rule: Option<Policy>) -> Option<PartitionId> {
        if self.free.is_empty() && self.slots.len() < MAX_PARTITIONS {
            self.free.push(self.slots.push(Partition::default()));
        }
        let id = self.free.pop()?;
        self[id] = Partition { context, rule, ..Partition::default() };
        self.by_context.insert((context, rule), id);
        Some(id)
    }

    /// Forgets half of the partitions, and returns their IDs in order.
    pub fn forget_idle(&mut self) -> Vec<PartitionId> {
        let mut known = Vec::from_iter(self.ids());
        known.sort_by_key(|&id| (self[id].outcome != Outcome::default(), self[id].last_use, id));
        known.truncate(MAX_PARTITIONS / 2);
        known.sort();
        self.by_context.retain(|_, id| known.binary_search(id).is_err());
        self.free.clone_from(&known);
        known
    }
}
