//! A sample of pages, followed from each use to the next. It is all the evidence that there is:
//! on how long pages wait, and on what the kernel would have done without advice.
//!
//! The sample is halved as the cache grows, so it covers a cache of any size in the same memory.

use super::partition::{Class, Kind, PartitionId};
use super::reuse::Reuse;
use super::types::Config;
use crate::kernel::Lists;
use crate::{FileId, Map, Sampler, Sampling};

/// A page is followed while this many cachefuls are read in. Nothing that waits longer can be held
/// to much profit. Evidence of returns halves in half that time.
const HORIZON: u64 = 16;

#[derive(Clone, Copy, Debug, Default)]
pub struct Page {
    /// Who last used it or read it in, and when.
    pub class: Class,
    at: u64,
    /// It has been used at some time.
    pub was_used: bool,
    /// It has come in again since, as it would have without advice.
    pub is_reread: bool,
    pub is_resident: bool,
    /// It last left the cache on our advice.
    pub was_dropped: bool,
    /// It may be mapped, and so in use without a trace.
    pub is_mapped: bool,
}

pub struct Samples {
    sampler: Sampler,
    limit: usize,
    pub pages: Map<u64, Page>,
    pub reuse: Map<Class, Box<Reuse>>,
    /// The kernel's lists as they would be without advice, for the sampled pages.
    baseline: Lists,
    /// How many pages they have room for, sampled or not.
    pub baseline_pages: u64,
    reviewed_at: u64,
}

impl Samples {
    pub fn new(config: Config) -> Self {
        let (sampler, pages, reuse) = Default::default();
        let baseline = Lists::new(config.is_plain_lru);
        let limit = config.max_samples;
        Self { sampler, limit, pages, reuse, baseline, baseline_pages: u64::MAX, reviewed_at: 0 }
    }

    pub fn sampling(&self) -> Sampling {
        self.sampler.sampling()
    }

    /// Makes the sample as coarse as that of the next reference, and makes room in it.
    pub fn prepare_for(&mut self, input: Sampling) -> Sampling {
        let halvings = self.sampler.follow(input, &mut self.pages);
        if self.sampler.halve_if_full(self.limit, &mut self.pages) || halvings > 0 {
            self.baseline.retain(|(FileId(hash), _)| self.sampler.keeps(hash));
        }
        self.sampling()
    }

    pub fn get(&mut self, hash: u64) -> Option<&mut Page> {
        self.pages.get_mut(&hash)
    }

    /// Takes in that a page was used or read in. Holding it would have spared a read either way,
    /// so both are returns. Gives the page as it was, and whether the kernel alone would have had it.
    pub fn visit(&mut self, hash: u64, class: Class, now: u64) -> (Option<Page>, bool) {
        let (is_held, before) = (self.hold_in_baseline(hash), self.pages.get(&hash).copied());
        let sample = self.pages.entry(hash).or_default();
        (sample.class, sample.at) = (class, now);
        if class.kind == Kind::Used {
            self.baseline.reference((FileId(hash), 0));
            sample.was_used = true;
        }
        if let Some(before) = before {
            // A page that has waited this long for us will likely wait as long after us. That is
            // all the evidence there is on a context that scans once what others scanned before.
            let own = Class { kind: Kind::Used, ..class };
            let also = (before.class.kind == Kind::Used && before.class != own).then_some(own);
            for class in also.into_iter().chain([before.class]) {
                self.reuse.entry(class).or_default().note_return(now - before.at);
            }
        }
        (before, is_held)
    }

    /// Returns whether it was there already.
    fn hold_in_baseline(&mut self, hash: u64) -> bool {
        let is_held = self.baseline.find(FileId(hash), 0).is_some();
        if !is_held {
            self.baseline.insert((FileId(hash), 0), 0, false);
        }
        // Also after a hit, since the limit may have shrunk.
        let room = (self.baseline_pages >> self.sampling().shift()).max(1);
        while self.baseline.pages() > room && self.baseline.reclaim().is_some() {}
        is_held
    }

    /// Lets old evidence fade, and counts the pages that are still waiting. Returns about how many
    /// there are, by whether they are mapped and then by whether they are resident.
    pub fn review(&mut self, now: u64, capacity: u64) -> [[u64; 2]; 2] {
        let (mut counts, scale) = ([[0; 2]; 2], self.sampling().scale());
        let horizon = HORIZON.saturating_mul(capacity);
        let elapsed = now - std::mem::replace(&mut self.reviewed_at, now);
        let factor = (-2.0 * elapsed as f32 / horizon.max(1) as f32).exp2();
        self.reuse.retain(|_, reuse| reuse.fade(factor));
        self.pages.retain(|_, sample| {
            self.reuse.entry(sample.class).or_default().note_waiting(now - sample.at);
            let stays = sample.is_resident || now - sample.at <= horizon;
            counts[usize::from(sample.is_mapped)][usize::from(sample.is_resident)] +=
                u64::from(stays) * scale;
            stays
        });
        // The default partition's pages have nothing in common.
        self.reuse.retain(|class, _| class.partition != PartitionId::DEFAULT);
        self.sampler.refine((self.pages.len() < self.limit / 64).into());
        self.sampler.forget_input();
        counts
    }

    /// Passes the pages of forgotten partitions to the default one.
    pub fn disown(&mut self, is_forgotten: impl Fn(PartitionId) -> bool) {
        self.reuse.retain(|class, _| !is_forgotten(class.partition));
        for sample in self.pages.values_mut().filter(|it| is_forgotten(it.class.partition)) {
            sample.class.partition = PartitionId::DEFAULT;
        }
    }
}
