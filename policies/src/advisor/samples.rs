//! A sample of pages, followed from each use to the next. It is all the evidence that there is:
//! on how long pages wait, and on what the kernel would have done without advice.
//!
//! The sample is halved as the cache grows, so it covers a cache of any size in the same memory.

use super::baselines::{Baselines, Each};
use super::ids::{Class, Kind, PartitionId};
use super::reuse::Reuse;
use super::types::Config;
use crate::{Access, Map, Sampler, Sampling};

/// A page is followed while this many cachefuls are read in. Nothing that waits longer can be held
/// to much profit. Evidence of returns halves in half that time.
const HORIZON: u64 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Page {
    /// Who last used it or read it in, and when.
    pub class: Class,
    pub at: u64,
    /// It has been used at some time.
    pub was_used: bool,
    /// It has come in again since, as it would have without advice.
    pub is_reread: bool,
    pub is_resident: bool,
    /// It had been used before its latest use, too.
    pub has_returned: bool,
    /// It last left the cache on our advice.
    pub was_dropped: bool,
    /// It may be mapped, and so in use without a trace.
    pub is_mapped: bool,
}

impl Page {
    /// How long it is known to have gone unused. A mapped page may have been used unseen.
    pub fn known_wait(self, now: u64, is_mapped: bool) -> u64 {
        if is_mapped { 0 } else { now - self.at }
    }
}

#[derive(Default)]
pub struct Samples {
    sampler: Sampler,
    limit: usize,
    pub pages: Map<u64, Page>,
    pub reuse: Map<Class, Box<Reuse>>,
    pub baselines: Baselines,
    capacity: u64,
}

impl Samples {
    pub fn new(config: Config) -> Self {
        let (baselines, limit) = (Baselines::new(config.is_plain_lru), config.max_samples);
        Self { limit, baselines, ..Self::default() }
    }

    pub fn sampling(&self) -> Sampling {
        self.sampler.sampling()
    }

    pub fn scale(&self) -> u64 {
        self.sampling().scale()
    }

    /// Makes the sample as coarse as that of the next reference, and makes room in it.
    pub fn prepare_for(&mut self, input: Sampling) -> Sampling {
        let halvings = self.sampler.follow(input, &mut self.pages);
        if self.sampler.halve_if_full(self.limit, &mut self.pages) || halvings > 0 {
            self.baselines.retain(|hash| self.sampler.keeps(hash));
        }
        self.sampling()
    }

    /// Takes in that a page was used or read in. Holding it would have spared a read either way,
    /// so both are returns. Gives the page as it was.
    pub fn visit(&mut self, hash: u64, class: Class, now: u64) -> Option<Page> {
        let before = self.pages.get(&hash).copied();
        let sample = self.pages.entry(hash).or_default();
        (sample.class, sample.at) = (class, now);
        if class.kind == Kind::Used {
            sample.has_returned = std::mem::replace(&mut sample.was_used, true);
        }
        if let Some(before) = before {
            // A page that has waited this long for us will likely wait as long after us. That is
            // all the evidence there is on a context that scans once what others scanned before.
            let own = Class { kind: Kind::Used, ..class };
            let also = (before.class.kind == Kind::Used && before.class != own).then_some(own);
            for class in also.into_iter().chain([before.class]) {
                let reuse = self.reuse.entry(class).or_default();
                reuse.note_return(now - before.at);
                reuse.latest.note(now - before.at, now, self.capacity);
            }
        }
        before
    }

    /// Has the baselines hold a page, and returns which of them held it already.
    pub fn hold(&mut self, hash: u64, used: Option<Access>) -> Each<bool> {
        self.baselines.hold(hash, used, self.scale())
    }

    /// Lets old evidence fade, and counts the pages that are still waiting. Returns about how many
    /// are resident, and how many of those are mapped with no one to say if they are in use.
    pub fn review(
        &mut self,
        now: u64,
        elapsed: u64,
        capacity: u64,
        is_checked: impl Fn(PartitionId) -> bool,
    ) -> [u64; 2] {
        let (mut resident, mut silent, scale) = (0, 0, self.scale());
        self.capacity = capacity;
        let horizon = HORIZON.saturating_mul(capacity);
        let factor = (-2.0 * elapsed as f32 / horizon.max(1) as f32).exp2();
        self.reuse.retain(|_, reuse| reuse.fade(factor));
        self.pages.retain(|&hash, sample| {
            let reuse = self.reuse.entry(sample.class).or_default();
            reuse.note_waiting(now - sample.at);
            if sample.is_resident {
                resident += scale;
                let is_active = self.baselines.is_active(hash);
                reuse.active_less_inactive += if is_active { 1 } else { -1 };
                let is_silent = sample.is_mapped && !is_checked(sample.class.partition);
                silent += u64::from(is_silent) * scale;
            }
            sample.is_resident || now - sample.at <= horizon
        });
        // The default partition's pages have nothing in common.
        self.reuse.retain(|class, _| class.partition != PartitionId::DEFAULT);
        self.sampler.refine((self.pages.len() < self.limit / 64).into());
        self.sampler.forget_input();
        [resident, silent]
    }

    /// Passes the pages of forgotten partitions to the default one.
    pub fn pass_to_default(&mut self, is_forgotten: impl Fn(PartitionId) -> bool) {
        self.reuse.retain(|class, _| !is_forgotten(class.partition));
        for sample in self.pages.values_mut().filter(|it| is_forgotten(it.class.partition)) {
            sample.class.partition = PartitionId::DEFAULT;
        }
    }
}
