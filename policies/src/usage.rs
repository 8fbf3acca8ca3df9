//! What becomes of the pages that are read in: which are never used, and which were read before.
//!
//! Every reference to a sampled page is seen, so the sample tells both with no word of evictions.
//! All counts are estimates for the whole, in pages.

use std::num::NonZeroU32;

use smart_default::SmartDefault;

use crate::{Map, PageRange, Reference, Sample, Sampler, Sampling, table_size};

/// The most pages that are followed.
pub const MAX_PAGES: usize = table_size(14);
/// The most references that can be under way at once, and still be credited with their pages.
const MAX_OPEN: usize = 64;
/// Other threads may read in this many pages between a reference and the first of its own.
const OPEN_PAGES: u64 = 4096;

#[derive(Clone, Copy, Debug)]
struct Page<K> {
    /// Who read it in, while nothing has used it since.
    unused_by: Option<K>,
    /// The coarsest sample that it has been part of since then.
    sampling: Sampling,
    /// The low half of `read` when it last came in, if it has.
    read_at: Option<NonZeroU32>,
    uses: u8,
    was_discarded: bool,
}

#[derive(Clone, Debug, SmartDefault)]
struct Pages<K>(Map<u64, Page<K>>);

/// Follows a sample of pages. `K` names whoever reads them in.
#[derive(Clone, Debug, SmartDefault)]
pub struct Usage<K> {
    /// How many pages it may follow.
    #[default(MAX_PAGES)]
    pub max_pages: usize,
    sampler: Sampler,
    pages: Pages<K>,
    /// A reference is reported as it starts, and its pages can come in after that. These are the
    /// recent ones, each with the value of `read` at which it is taken to be over.
    open: Vec<(PageRange, u64)>,
    read: u64,
}

/// Of some pages that have just been read in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arrival {
    /// Those that nothing has asked for yet.
    pub unused: u64,
    /// Those that were in the cache before.
    pub again: u64,
    /// Those of the last that the program had dropped itself.
    pub discarded: u64,
    /// If one of them is sampled: the pages read since it last came in and was used, or `u64::MAX`.
    pub since_use: Option<u64>,
}

impl<K: Copy> Usage<K> {
    /// How many pages each sampled one stands for.
    pub fn scale(&self) -> u64 {
        self.sampler.sampling().scale()
    }

    /// Takes in the sample of references that capture now sends.
    pub fn expect(&mut self, sampling: Sampling) {
        self.sampler.forget_input();
        self.sampler.follow(sampling, &mut self.pages);
        self.sampler.refine((self.pages.0.len() < self.max_pages / 4).into());
    }

    /// Takes in pages that `by` has read in.
    pub fn read_in(&mut self, range: PageRange, by: K) -> Arrival {
        let mut arrival = Arrival::default();
        let before = self.read;
        self.read += u64::from(range.pages);
        let mut sampled = self.sampler.sampling().pages(range).peekable();
        if sampled.peek().is_none() {
            return arrival;
        }
        self.open.retain(|&(_, until)| until > before);
        let wanted =
            Vec::from_iter(self.open.iter().map(|it| it.0).filter(|it| it.overlaps(range)));
        let now = NonZeroU32::new(self.read as u32).unwrap_or(NonZeroU32::MIN);
        for (index, hash) in sampled {
            let is_wanted = wanted.iter().any(|open| (open.first..open.end()).contains(&index));
            let (sampling, scale) = (self.sampler.sampling(), self.scale());
            let Some(page) = self.page(hash) else { continue };
            let was_cached = page.read_at.is_some() || page.uses > u8::from(is_wanted);
            arrival.again += if was_cached { scale } else { 0 };
            let was_discarded = std::mem::take(&mut page.was_discarded) && was_cached;
            arrival.discarded += if was_discarded { scale } else { 0 };
            arrival.unused += if is_wanted { 0 } else { scale };
            let used_at = page.read_at.filter(|_| page.unused_by.is_none());
            arrival.since_use =
                Some(used_at.map_or(u64::MAX, |at| now.get().wrapping_sub(at.get()).into()));
            (page.unused_by, page.sampling) = ((!is_wanted).then_some(by), sampling);
            page.read_at = Some(now);
        }
        arrival
    }

    /// Takes in a reference. `used` hears how many of whose pages are no longer unused.
    pub fn referenced(&mut self, reference: &Reference, mut used: impl FnMut(K, u64)) {
        self.sampler.follow(reference.sampling, &mut self.pages);
        let mut awaits_pages = false;
        for (_, hash) in self.sampler.sampling().pages(reference.range) {
            let Some(page) = self.page(hash) else { continue };
            page.uses = page.uses.saturating_add(1);
            match page.unused_by.take() {
                Some(reader) => used(reader, page.sampling.scale()),
                None => awaits_pages = true,
            }
        }
        if awaits_pages || reference.access == crate::Access::Mapped {
            let until = self.read + OPEN_PAGES + 4 * u64::from(reference.range.pages);
            if self.open.len() < MAX_OPEN {
                self.open.push((reference.range, until));
            } else if let Some(soonest) = self.open.iter_mut().min_by_key(|open| open.1) {
                *soonest = (reference.range, until);
            }
        }
    }

    /// Takes in pages that the program has dropped from the cache.
    pub fn discarded(&mut self, range: PageRange) {
        for (_, hash) in self.sampler.sampling().pages(range) {
            self.pages.0.entry(hash).and_modify(|page| page.was_discarded = true);
        }
    }

    /// How many pages have been used more than once.
    pub fn reused_pages(&self) -> u64 {
        self.pages.0.values().filter(|page| page.uses > 1).count() as u64 * self.scale()
    }

    fn page(&mut self, hash: u64) -> Option<&mut Page<K>> {
        self.sampler.halve_if_full(self.max_pages, &mut self.pages);
        let sampling = self.sampler.sampling();
        let new = Page { unused_by: None, sampling, read_at: None, uses: 0, was_discarded: false };
        sampling.keeps(hash).then(|| self.pages.0.entry(hash).or_insert(new))
    }
}

impl<K> Sample for Pages<K> {
    fn pages(&self) -> usize {
        self.0.len()
    }

    fn thin(&mut self, sampling: Sampling) {
        self.0.thin(sampling);
        self.0.values_mut().for_each(|page| page.sampling = page.sampling.max(sampling));
    }
}
