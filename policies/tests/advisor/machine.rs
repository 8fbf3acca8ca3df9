//! The modelled kernel under advice, with a count of all that happens to it.

use std::collections::HashSet;
use std::ops::Range;

use ampd_policies::advisor::{Advice, Config, Input, Policy, Status};
use ampd_policies::kernel::{Advised, Change, Happening, Kernel, Pace, Settings};
use ampd_policies::{Access, ContextId, FileId, Map, PageRange, ProcessId, Reference, Sampling};

/// The size of the cache, in pages.
pub const CACHE: u64 = 16_384;
/// A loop of this many pages gets no hit from LRU.
pub const LARGE: u64 = CACHE * 3 / 2;
/// The pages in one read of a sweep.
pub const STEP: u64 = 16;

/// A context with a process of its own, at work on one file.
#[derive(Clone, Copy)]
pub struct User {
    pub context: u32,
    pub file: u64,
    pub access: Access,
    pub rule: Option<Policy>,
}

impl User {
    pub fn reference(self, first: u64, pages: u64) -> Reference {
        Reference {
            process: ProcessId(self.context),
            context: ContextId(self.context.into()),
            range: range(self.file, first, pages),
            access: self.access,
            sampling: Sampling::EXACT,
            weight: pages as u32,
        }
    }
}

pub const fn reader(context: u32, file: u64) -> User {
    User { context, file, access: Access::Read, rule: None }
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

pub fn each_page(range: PageRange) -> impl Iterator<Item = (FileId, u64)> {
    (range.first..range.end()).map(move |page| (range.file, page))
}

/// What has happened, in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Brought in, for any reason.
    pub read: u64,
    /// Absent when they were referenced.
    pub missed: u64,
    pub reclaimed: u64,
    pub dropped: u64,
    /// Named in advice of any kind, whether or not it took effect.
    pub advised: u64,
    /// Named in advice while cached, though a rule had excluded a use of them.
    pub excluded_advised: u64,
    pub dirty_drops: u64,
    pub readahead_drops: u64,
}

type Pages = HashSet<(FileId, u64), foldhash::fast::FixedState>;

pub struct Machine {
    pub cache: Advised,
    pub counts: Counts,
    /// The advice that followed the latest reference.
    pub advice: Vec<Advice>,
    drops_by_file: Map<FileId, u64>,
    dirty: Pages,
    excluded: Pages,
    /// Read ahead, and not used since.
    unread: Pages,
}

impl Machine {
    /// One LRU list with no readahead, on which the right counts are plain to see.
    pub fn new() -> Self {
        Self::with(Settings::default(), Pace { interval: 64, second: u64::MAX, ..Pace::instant() })
    }

    /// The same without advice, for comparison.
    pub fn unadvised() -> Self {
        Self::with(Settings::default(), Pace::never())
    }

    /// As close to a real machine as the model comes, where file 1 has `pages`.
    pub fn linux(readahead: u64, max_order: u8, pages: u64) -> Self {
        let mut machine =
            Self::with(Settings { max_order, ..Settings::linux(readahead) }, Pace::live());
        machine.cache.kernel.extend_file(file_id(1), pages);
        machine
    }

    pub fn with(settings: Settings, pace: Pace) -> Self {
        let config = Config { is_plain_lru: !settings.has_two_lists, ..Config::for_kernel() };
        let cache = Advised::new(Kernel::new(CACHE, settings), config, pace);
        let (counts, advice, drops_by_file, dirty, excluded, unread) = Default::default();
        Self { cache, counts, advice, drops_by_file, dirty, excluded, unread }
    }

    /// Makes one reference, and returns how many pages it missed.
    pub fn touch(&mut self, user: User, first: u64, pages: u64) -> u64 {
        let missed = pages - self.cached(user.file, first..first + pages);
        self.counts.missed += missed;
        let (reference, mut happenings) = (user.reference(first, pages), Vec::new());
        self.cache.access(&reference, user.rule, |happening| happenings.push(happening));
        self.advice.clear();
        let own = happenings.iter().take_while(|it| matches!(it, Happening::Changed(_))).count();
        happenings[..own].iter().for_each(|&happening| self.count(happening));
        for page in each_page(reference.range) {
            self.unread.remove(&page);
            self.excluded.extend((user.rule == Some(Policy::None)).then_some(page));
            self.dirty.extend((user.access == Access::Write).then_some(page));
        }
        happenings[own..].iter().for_each(|&happening| self.count(happening));
        missed
    }

    /// Reads pages in order `passes` times, and returns the misses of the last pass.
    pub fn sweep(&mut self, user: User, pages: Range<u64>, passes: u32) -> u64 {
        let pass = |_| steps(pages.clone()).map(|first| self.touch(user, first, STEP)).sum();
        (0..passes).map(pass).fold(0, |_, missed| missed)
    }

    pub fn tell(&mut self, input: Input) {
        self.cache.advisor.take(&input);
    }

    /// Returns what has happened since the last call.
    pub fn take_counts(&mut self) -> Counts {
        std::mem::take(&mut self.counts)
    }

    pub fn status(&self, user: User) -> Status {
        let context = ContextId(user.context.into());
        self.cache.advisor.statuses().find(|&(id, _)| id == context).expect("a known context").1
    }

    pub fn cached(&mut self, file: u64, pages: Range<u64>) -> u64 {
        pages.filter(|&page| self.cache.kernel.holds(file_id(file), page)).count() as u64
    }

    pub fn drops_in(&self, file: u64) -> u64 {
        self.drops_by_file.get(&file_id(file)).copied().unwrap_or(0)
    }

    fn count(&mut self, happening: Happening) {
        let counts = &mut self.counts;
        match (happening, self.advice.last()) {
            (Happening::Advised(advice), _) => {
                counts.advised += u64::from(advice.range().pages);
                let excluded = each_page(advice.range()).filter(|it| self.excluded.contains(it));
                counts.excluded_advised += excluded.count() as u64;
                self.advice.push(advice);
            }
            (Happening::Changed(Change::Inserted(range, _)), _) => {
                counts.read += u64::from(range.pages);
                self.unread.extend(each_page(range));
            }
            (Happening::Changed(Change::Evicted(range)), cause) => {
                let is_drop = matches!(cause, Some(Advice::Drop { .. }));
                for page in each_page(range) {
                    self.excluded.remove(&page);
                    counts.dirty_drops += u64::from(self.dirty.remove(&page) && is_drop);
                    counts.readahead_drops += u64::from(self.unread.remove(&page) && is_drop);
                }
                let pages = u64::from(range.pages);
                *if is_drop { &mut counts.dropped } else { &mut counts.reclaimed } += pages;
                *self.drops_by_file.entry(range.file).or_default() +=
                    if is_drop { pages } else { 0 };
            }
        }
    }
}
