//! Reading ahead of a target whose disk is slow to answer, but can answer many requests at once.
//!
//! Everything is weighed in seconds: those that the target has waited, against those that the disk would
//! take. As with the advisor, the same calls always give the same orders.
//!
//! | file | answers |
//! |---|---|
//! | `disk`, `pacer` | How slow is the disk, and how much can it be given at once? |
//! | `streams`, `route`, `walk` | Which pages and files come next? |
//! | `trust` | Is what is fetched being used? |
//! | `stretches`, `tree` | Where has waiting cost more than fetching the rest would? |

mod disk;
mod pacer;
mod route;
mod streams;
mod stretches;
mod tab;
mod tree;
mod trust;
mod walk;

use std::collections::VecDeque;
use std::sync::Arc;

pub use disk::{Latency, REQUEST_PAGES, requests, slots};
pub use pacer::{Pace, Pacer};
use route::Routes;
use streams::Streams;
use stretches::Stretches;
use tree::Tree;
pub use tree::{Entry, Listing};
use trust::Trust;
use walk::Walks;

use crate::{Access, ContextId, FileId, PageRange, ProcessId};

/// Orders cover this many seconds of the disk's time, besides two of its latencies. The daemon takes
/// about half of that to hear of a reader and to answer.
const REACTION_SECONDS: f64 = 0.008;
/// At most this fraction of the cache is fetched ahead of a reader, and this fraction stays free.
const CACHE_SHARE: u64 = 16;
/// Once nothing has come from disk for this long, the readers are in cached data.
const QUIET_SECONDS: f64 = 0.1;

/// A path as the target sees it. That of the root is empty.
pub type Path = Arc<[u8]>;

/// On whose behalf something is fetched.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reader {
    /// Its process.
    pub process: ProcessId,
    /// Its stack.
    pub context: ContextId,
}

/// What is known of a file that the target has used.
pub trait Files {
    /// Its size in pages.
    fn pages(&self, file: FileId) -> u64;
    /// None unless its whole path is known.
    fn path(&self, file: FileId) -> Option<Path>;
}

/// Something to ask of the disk.
#[derive(Clone, Debug, PartialEq)]
pub enum Fetch {
    /// Pages of a file that the target has used.
    Pages(PageRange),
    /// The first so many pages of a file from a listing.
    File(Path, u64),
    /// A directory's entries and their inodes. It is answered through [`Ahead::listed`].
    Directory {
        /// The directory.
        path: Path,
        /// Something on the filesystem that it must be on.
        beside: Path,
        /// The most entries that are worth looking at.
        most: usize,
    },
}

/// A decision.
#[derive(Clone, Debug, PartialEq)]
pub struct Order {
    /// What to fetch.
    pub fetch: Fetch,
    /// For whom.
    pub by: Reader,
    /// Whether the reader is about to need it. Anything else may take only free memory.
    pub is_foreseen: bool,
}

impl Fetch {
    /// The most pages that it brings in.
    pub fn pages(&self) -> u64 {
        match *self {
            Self::Pages(range) => range.pages.into(),
            Self::File(_, pages) => pages,
            Self::Directory { .. } => 0,
        }
    }

    /// What it takes of the disk. Opening a file counts too.
    pub fn slots(&self) -> u64 {
        slots(self.pages()) + u64::from(!matches!(self, Self::Pages(_)))
    }
}

/// The state of the disk and of memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct Conditions {
    /// Seconds since any fixed moment.
    pub now: f64,
    /// The seconds that a lone request takes.
    pub latency: f64,
    /// The seconds that each of many [`slots`] takes.
    pub slot_seconds: f64,
    /// The pages that the cache could grow to, and those that nobody has a use for.
    pub capacity: u64,
    /// See `capacity`.
    pub free: u64,
}

impl Conditions {
    /// How many slots keep the disk busy until the next orders.
    fn window_slots(&self) -> u64 {
        ((REACTION_SECONDS + 2.0 * self.latency) / self.slot_seconds) as u64
    }

    fn spare(&self) -> u64 {
        self.free.saturating_sub(self.capacity / CACHE_SHARE)
    }

    fn seconds_for(&self, slots: u64) -> f64 {
        slots as f64 * self.slot_seconds
    }
}

/// Where the rules put their orders.
#[derive(Default)]
struct Orders {
    conditions: Conditions,
    by: Reader,
    halvings: u32,
    foreseen: Vec<Order>,
    /// These wait for the disk, and would take `bought_pages` of memory.
    bought: VecDeque<Order>,
    bought_pages: u64,
}

impl Orders {
    /// How many pages to stay ahead of a reader.
    fn window(&self) -> u64 {
        let busy = self.conditions.window_slots().saturating_mul(disk::SLOT_PAGES);
        busy.min(self.conditions.capacity / CACHE_SHARE) >> self.halvings
    }

    fn foresee(&mut self, fetch: Fetch) {
        self.foreseen.push(Order { fetch, by: self.by, is_foreseen: true });
    }

    fn buy(&mut self, fetch: Fetch) {
        self.bought_pages += fetch.pages();
        self.bought.push_back(Order { fetch, by: self.by, is_foreseen: false });
    }

    fn has_room_for(&self, pages: u64) -> bool {
        self.bought_pages + pages <= self.conditions.spare()
    }
}

/// Reads ahead for the processes of one cgroup, on one filesystem.
#[derive(Default)]
pub struct Ahead {
    orders: Orders,
    streams: Streams,
    routes: Routes,
    stretches: Stretches,
    tree: Tree,
    walks: Walks,
    trust: Trust,
    /// The latest miss, and when a page last came from disk.
    last_miss: Option<PageRange>,
    last_read: f64,
}

impl Ahead {
    /// Takes in the conditions for the calls that follow.
    pub fn update(&mut self, conditions: Conditions) {
        self.orders.conditions = conditions;
        if self.tree.is_stale(conditions.now) {
            (self.tree, self.walks) = (Tree::new(conditions.now), Walks::default());
        }
    }

    /// So many pages have been fetched so far, and so many of them used.
    pub fn review(&mut self, fetched: u64, used: u64) {
        let Conditions { now, .. } = self.orders.conditions;
        self.trust.review(fetched, used, self.orders.conditions.spare() == 0, now);
        self.orders.halvings = self.trust.halvings;
    }

    /// The target has brought in these pages.
    pub fn missed(&mut self, by: Reader, range: PageRange, files: &impl Files) {
        self.last_miss = Some(range);
        self.fetched();
        self.stretches.note_miss(range, files.pages(range.file));
        self.touch(by, range, None, files);
    }

    /// It has used these pages. While orders are being given, every use must be told.
    pub fn used(&mut self, by: Reader, range: PageRange, access: Access, files: &impl Files) {
        if self.is_reading() {
            self.touch(by, range, Some(access), files);
        }
    }

    /// It has waited this long for a file's data.
    pub fn waited(&mut self, by: Reader, file: FileId, seconds: f64, files: &impl Files) {
        self.orders.by = by;
        self.fetched();
        let (pages, orders) = (files.pages(file), &mut self.orders);
        let Some(page) = self.streams.waited(file, pages, orders) else { return };
        self.stretches.pay(file, page, pages, seconds, orders);
        if let Some(path) = files.path(file) {
            self.tree.pay(&path, seconds, self.walks.reach(), orders);
        }
    }

    /// Some of what was ordered has come from disk.
    pub fn fetched(&mut self) {
        self.last_read = self.orders.conditions.now;
    }

    /// The answer to a [`Fetch::Directory`].
    pub fn listed(&mut self, path: &Path, listing: Listing) {
        self.tree.take_listing(path, listing);
        self.walks.go_on(&mut self.tree, &mut self.orders);
    }

    /// The orders to carry out now, given how many slots of earlier ones are still under way.
    pub fn take_orders(&mut self, mut under_way: u64) -> Vec<Order> {
        let Orders { conditions, foreseen, bought, bought_pages, .. } = &mut self.orders;
        // Behind so many, the reader would get there first.
        foreseen.retain(|order| {
            under_way += order.fetch.slots();
            under_way <= 8 * conditions.window_slots() || order.fetch.pages() == 0
        });
        while under_way < conditions.window_slots()
            && let Some(mut order) = bought.pop_front()
        {
            if let Fetch::Pages(range) = &mut order.fetch
                && let Some(pages @ 1..) = range.pages.checked_sub(REQUEST_PAGES as u32)
            {
                let rest = PageRange { first: range.first + REQUEST_PAGES, pages, ..*range };
                range.pages = REQUEST_PAGES as u32;
                bought.push_front(Order { fetch: Fetch::Pages(rest), ..order });
            }
            *bought_pages -= order.fetch.pages();
            under_way += order.fetch.slots();
            if order.fetch.pages() > 0 && under_way * disk::SLOT_PAGES > conditions.spare() {
                bought.retain(|order| order.fetch.pages() == 0);
                *bought_pages = 0;
            } else {
                foreseen.push(order);
            }
        }
        std::mem::take(foreseen)
    }

    /// The target's latest miss.
    pub fn last_miss(&self) -> Option<PageRange> {
        self.last_miss
    }

    /// Whether the target has waited for so many files beside this one that a listing would pay.
    pub fn is_among_many(&self, path: &[u8]) -> bool {
        self.tree.is_among_many(path)
    }

    fn is_reading(&self) -> bool {
        let Conditions { now, latency, .. } = self.orders.conditions;
        now - self.last_read <= QUIET_SECONDS + latency
    }

    fn touch(&mut self, by: Reader, range: PageRange, access: Option<Access>, files: &impl Files) {
        self.orders.by = by;
        self.streams.touch(range, access, files.pages(range.file), &mut self.orders);
        self.routes.touch(range, &mut self.orders);
        self.walks.touch(range, files, &mut self.tree, &mut self.orders);
    }
}
