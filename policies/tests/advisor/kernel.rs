//! An LRU page cache with folios and readahead, which reports to an advisor and takes its advice.

use std::collections::BTreeMap;
use std::ops::Range;

use ampd_policies::advisor::{Advice, Advisor, Config, Pin, Room, Status};
use ampd_policies::detect::Classifier;
use ampd_policies::{Access, ContextId, FileId, Map, PageRange, ProcessId, Reference, Sampling};

/// The size of the cache, in pages.
pub const CACHE: u64 = 16_384;
/// A loop of this many pages gets no hit from LRU.
pub const LARGE: u64 = CACHE * 3 / 2;
/// The pages in one read of a sweep.
pub const STEP: u64 = 16;
/// Advice is asked for after this many page references.
const ADVICE_INTERVAL: u64 = 64;

/// A context with a process of its own, at work on one file.
#[derive(Clone, Copy)]
pub struct User {
    pub context: u32,
    pub file: u64,
    pub access: Access,
    pub pin: Option<Pin>,
}

pub const fn reader(context: u32, file: u64) -> User {
    User { context, file, access: Access::Read, pin: None }
}

/// Real identifiers are hashes. Neighbouring ones would give two files' pages the same sample.
fn file_id(file: u64) -> FileId {
    FileId(file.wrapping_mul(0xd6e8_feb8_6659_fd93))
}

pub fn range(file: u64, first: u64, pages: u64) -> PageRange {
    PageRange { file: file_id(file), first, pages: pages as u32 }
}

/// The first page of each read of a sweep.
pub fn steps(pages: Range<u64>) -> impl Iterator<Item = u64> {
    pages.step_by(STEP as usize)
}

/// A file, and the index of a folio in it.
type Key = (FileId, u64);

#[derive(Default)]
struct Folio {
    last_use: u64,
    is_dirty: bool,
    is_unread: bool,
    is_prefetched: bool,
}

/// What has happened, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Read from the disk, for any reason.
    pub read: u64,
    /// Read from the disk while a reader waited.
    pub missed: u64,
    pub reclaimed: u64,
    pub dropped: u64,
    pub prefetched: u64,
    /// Named in advice of any kind, whether or not it took effect.
    pub advised: u64,
    pub dirty_drops: u64,
    pub readahead_drops: u64,
    pub prefetch_drops: u64,
    pub most_unused_prefetches: u64,
}

pub struct Kernel {
    pub advisor: Advisor,
    pub capacity: u64,
    pub folio_order: u8,
    /// The pages kept read ahead of each read, and the page at which files end.
    pub readahead: Option<(u64, u64)>,
    pub takes_advice: bool,
    pub seconds: u32,
    pub counts: Counts,
    drops_by_file: Map<FileId, u64>,
    verdicts: Classifier,
    folios: Map<Key, Folio>,
    by_last_use: BTreeMap<u64, Key>,
    clock: u64,
    since_advice: u64,
    unused_prefetches: u64,
}

impl Kernel {
    pub fn new() -> Self {
        Self {
            advisor: Advisor::new(Config::for_kernel()),
            capacity: CACHE,
            folio_order: 0,
            readahead: None,
            takes_advice: true,
            seconds: 0,
            counts: Counts::default(),
            drops_by_file: Map::default(),
            verdicts: Classifier::default(),
            folios: Map::default(),
            by_last_use: BTreeMap::new(),
            clock: 0,
            since_advice: 0,
            unused_prefetches: 0,
        }
    }

    /// Plain LRU, for comparison.
    pub fn unadvised() -> Self {
        Self { takes_advice: false, ..Self::new() }
    }

    /// Makes one reference, and returns how many pages it missed.
    pub fn touch(&mut self, user: User, first: u64, pages: u64) -> u64 {
        let context = ContextId(user.context.into());
        let (range, by) = (range(user.file, first, pages), Some((context, user.pin)));
        let missed = self.read_in(range, by);
        self.counts.missed += missed;
        self.mark_used(range, user.access);
        if let Some((window, end)) = self.readahead.filter(|_| user.access == Access::Read) {
            let pages = window.min(end.saturating_sub(range.end()));
            self.read_in(self::range(user.file, range.end(), pages), by);
        }
        let reference = Reference {
            process: ProcessId(user.context),
            context,
            range,
            access: user.access,
            sampling: Sampling::EXACT,
            weight: range.pages,
        };
        self.verdicts.observe(&reference);
        self.advisor.observe(&reference, &self.verdicts, user.pin);
        self.since_advice += pages;
        if self.since_advice >= ADVICE_INTERVAL && self.takes_advice {
            self.take_advice();
        }
        missed
    }

    /// Reads pages in order `passes` times, and returns the misses of the last pass.
    pub fn sweep(&mut self, user: User, pages: Range<u64>, passes: u32) -> u64 {
        let pass = |_| steps(pages.clone()).map(|first| self.touch(user, first, STEP)).sum();
        (0..passes).map(pass).fold(0, |_, missed| missed)
    }

    /// Returns what has happened since the last call.
    pub fn take_counts(&mut self) -> Counts {
        std::mem::take(&mut self.counts)
    }

    pub fn status(&self, user: User) -> Status {
        let context = ContextId(user.context.into());
        self.advisor.statuses().find(|&(id, _)| id == context).expect("a known context").1
    }

    pub fn cached(&self, file: u64, pages: Range<u64>) -> u64 {
        let is_cached =
            |page: &u64| self.folios.contains_key(&(file_id(file), page >> self.folio_order));
        pages.filter(is_cached).count() as u64
    }

    pub fn drops_in(&self, file: u64) -> u64 {
        self.drops_by_file.get(&file_id(file)).copied().unwrap_or(0)
    }

    fn keys(&self, range: PageRange) -> impl Iterator<Item = Key> + use<> {
        let order = self.folio_order;
        let end = if range.pages == 0 { 0 } else { range.end().div_ceil(1 << order) };
        (range.first >> order..end).map(move |index| (range.file, index))
    }

    fn pages_of(&self, (file, index): Key) -> PageRange {
        PageRange { file, first: index << self.folio_order, pages: 1 << self.folio_order }
    }

    fn used(&self) -> u64 {
        (self.folios.len() as u64) << self.folio_order
    }

    /// Without a context, this is a prefetch. Returns how many pages were absent.
    fn read_in(&mut self, wanted: PageRange, by: Option<(ContextId, Option<Pin>)>) -> u64 {
        let absent: Vec<Key> =
            self.keys(wanted).filter(|key| !self.folios.contains_key(key)).collect();
        for run in absent.chunk_by(|a, b| a.1 + 1 == b.1) {
            let pages = (run.len() as u64) << self.folio_order;
            while self.used() + pages > self.capacity {
                let (_, &oldest) = self.by_last_use.first_key_value().expect("a cached folio");
                self.counts.reclaimed += self.evict(oldest);
            }
            for &key in run {
                self.clock += 1;
                self.by_last_use.insert(self.clock, key);
                let (last_use, is_prefetched) = (self.clock, by.is_none());
                let folio = Folio { last_use, is_prefetched, is_unread: true, is_dirty: false };
                self.folios.insert(key, folio);
            }
            let inserted = PageRange { pages: pages as u32, ..self.pages_of(run[0]) };
            self.advisor.inserted_folios(inserted, self.folio_order, by);
            by.inspect(|&(context, pin)| self.advisor.note_disk_read(context, pin, inserted.pages));
        }
        let pages = (absent.len() as u64) << self.folio_order;
        self.counts.read += pages;
        pages
    }

    fn mark_used(&mut self, range: PageRange, access: Access) {
        for key in self.keys(range) {
            let Some(folio) = self.folios.get_mut(&key) else { continue };
            self.clock += 1;
            self.by_last_use.remove(&folio.last_use);
            self.by_last_use.insert(self.clock, key);
            self.unused_prefetches -= u64::from(folio.is_prefetched) << self.folio_order;
            let is_dirty = folio.is_dirty || access == Access::Write;
            *folio = Folio { last_use: self.clock, is_dirty, ..Folio::default() };
        }
    }

    fn evict(&mut self, key: Key) -> u64 {
        let folio = self.folios.remove(&key).expect("a cached folio");
        self.by_last_use.remove(&folio.last_use);
        self.unused_prefetches -= u64::from(folio.is_prefetched) << self.folio_order;
        self.advisor.evicted(self.pages_of(key));
        1 << self.folio_order
    }

    fn take_advice(&mut self) {
        self.since_advice = 0;
        let free = self.capacity.saturating_sub(self.used());
        let room = Room { capacity: self.capacity, free, seconds: self.seconds };
        let mut advice = Vec::new();
        self.advisor.advise(room, &self.verdicts, &mut advice);
        for advice in advice {
            let (Advice::Drop { range, .. } | Advice::Prefetch(range)) = advice;
            self.counts.advised += u64::from(range.pages);
            match advice {
                Advice::Drop { .. } => self.drop_covered_folios(range),
                Advice::Prefetch(_) => self.prefetch(range),
            }
        }
    }

    fn drop_covered_folios(&mut self, range: PageRange) {
        for key in self.keys(range) {
            let Some(folio) = self.folios.get(&key) else { continue };
            self.counts.dirty_drops += u64::from(folio.is_dirty);
            self.counts.prefetch_drops += u64::from(folio.is_prefetched);
            self.counts.readahead_drops += u64::from(folio.is_unread && !folio.is_prefetched);
            let pages = self.pages_of(key);
            if range.first <= pages.first && pages.end() <= range.end() {
                self.counts.dropped += self.evict(key);
                *self.drops_by_file.entry(key.0).or_default() += u64::from(pages.pages);
            }
        }
    }

    fn prefetch(&mut self, range: PageRange) {
        self.unused_prefetches +=
            (self.keys(range).filter(|key| !self.folios.contains_key(key)).count() as u64)
                << self.folio_order;
        self.counts.prefetched += self.read_in(range, None);
        let most = &mut self.counts.most_unused_prefetches;
        *most = self.unused_prefetches.max(*most);
    }
}
