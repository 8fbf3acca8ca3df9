//! Holding each use and each read of a sampled page against what the kernel alone would have done.

use super::Advisor;
use super::baselines::Gain;
use super::ids::{Class, Kind, PartitionId};
use super::samples::Page;
use super::self_check::{Miss, Standing};
use crate::{Access, PageRange, Sampling};

/// The kernel can read this fraction less than either baseline, which know nothing of folios.
const ERROR_SHARE: i64 = 16;
/// It can also read far more, so only a loss to both of this fraction of all reads is certain.
const CERTAIN_LOSS_SHARE: u64 = 4;

impl Advisor {
    pub(super) fn use_samples(&mut self, range: PageRange, sampling: Sampling, by: PartitionId) {
        for (page, hash) in self.samples.prepare_for(sampling).pages(range) {
            let chunk = self.chunks.find_page(range.file, page);
            let is_resident = chunk.is_some_and(|(chunk, bit)| chunk.resident() & bit != 0);
            self.use_sample(hash, by, is_resident);
        }
    }

    fn use_sample(&mut self, hash: u64, by: PartitionId, is_resident: bool) {
        let access = self.partitions[by].latest.access;
        let is_mapped = access == Access::Mapped;
        let before = self.samples.visit(hash, Class::used(by), self.now);
        let Some(sample) = self.samples.pages.get_mut(&hash) else { return };
        sample.is_resident |= is_resident;
        (sample.is_mapped, sample.is_reread) = (sample.is_mapped || is_mapped, false);
        // Any other page is about to be read in, or takes none of this cache's room.
        if !sample.is_resident {
            return;
        }
        let (held, scale) = (self.samples.hold(hash, Some(access)), self.samples.scale());
        let Some(before) = before.filter(|before| before.is_resident) else { return };
        // Another context may have read the page in, by a hint or by its readahead.
        if !held.lru || (before.is_reread && before.class.partition != by) {
            self.partitions[by].rereads += scale as f32;
        }
        if !held.lru && !self.partitions[by].turns.holds(self.now) {
            let miss = Miss::Spared(before.known_wait(self.now, is_mapped));
            self.self_check.note_miss(miss, scale, self.now, self.capacity());
        }
        if self.is_steering() {
            self.account(by, held.map(|is_held| if is_held { 0 } else { scale as i64 }));
        }
    }

    /// With `is_used`, the page's reference came first, and has been counted.
    pub(super) fn read_in_sample(
        &mut self,
        hash: u64,
        by: PartitionId,
        is_used: bool,
        is_mapped: bool,
    ) {
        let class = Class { partition: by, kind: Kind::Unread };
        let before = if is_used { None } else { self.samples.visit(hash, class, self.now) };
        let access = self.partitions[by].latest.access;
        let (held, scale) =
            (self.samples.hold(hash, is_used.then_some(access)), self.samples.scale());
        let Some(sample) = self.samples.pages.get_mut(&hash) else { return };
        let is_reread = !held.lru && if is_used { sample.has_returned } else { sample.was_used };
        (sample.is_resident, sample.is_mapped) = (true, is_mapped);
        sample.is_reread = is_reread && !is_used;
        let was_dropped = sample.was_dropped;
        self.partitions[by].rereads += if is_reread { scale as f32 } else { 0.0 };
        // A writer's miss is no read.
        if access == Access::Write {
            return;
        }
        let (now, capacity) = (self.now, self.capacity());
        let wait = before.map_or(0, |it| it.known_wait(now, is_mapped));
        let turns = &mut self.partitions[by].turns;
        let mut has_turned = || match before {
            Some(Page { at, .. }) if is_mapped => turns.follow(at, scale, now, capacity),
            _ => turns.holds(now),
        };
        let miss = match held.lru {
            true => Miss::Needless,
            _ if is_reread && !has_turned() => Miss::Reread(wait),
            _ => Miss::Other,
        };
        self.self_check.note_miss(miss, scale, now, capacity);
        if self.self_check.misses_needlessly() {
            self.misled_until = now.saturating_add(capacity);
        }
        if was_dropped || self.is_steering() {
            self.read_under_advice += scale;
            self.account(by, held.map(|is_held| if is_held { -(scale as i64) } else { 0 }));
            let outcome = &mut self.partitions[before.map_or(by, |it| it.class.partition)].outcome;
            let regret = if held.lru || held.lists { scale } else { 0 };
            outcome.regretted = outcome.dropped.min(outcome.regretted + regret);
        }
    }

    /// Whether what the cache holds is our doing, and not the kernel's.
    fn is_steering(&self) -> bool {
        self.now < self.steers_until
    }

    /// Counts pages saved or lost. Too great a loss withdraws the advice of those that drive it.
    pub(super) fn account(&mut self, id: PartitionId, gain: Gain) {
        let capacity = self.capacity();
        if gain == Gain::default() {
            return;
        }
        self.partitions[id].gain = self.partitions[id].gain + gain;
        let standing = self.self_check.note_gain(gain, self.now, capacity);
        for &id in self.bettors.iter().filter(|_| standing != Standing::Undecided) {
            if self.partitions[id].withdrawal.follow(standing, self.now, capacity) {
                self.next_review = self.now;
            }
        }
    }

    /// The part of a gain that may be claimed: that over the baseline which did better in all, less
    /// its share of their error. Where even the sign is in doubt, there is none.
    pub(super) fn claim(&self, gain: Gain) -> i64 {
        let total = self.self_check.total;
        let (least, own) =
            if total.lru < total.lists { (total.lru, gain.lru) } else { (total.lists, gain.lists) };
        let alone = self.read_under_advice as i64 + least;
        let error = if self.config.is_plain_lru { 0 } else { alone / ERROR_SHARE };
        if least > error {
            (own as f64 * (least - error) as f64 / least as f64) as i64
        } else if total.lru.max(total.lists) < -((self.now / CERTAIN_LOSS_SHARE) as i64) {
            own
        } else {
            0
        }
    }
}
