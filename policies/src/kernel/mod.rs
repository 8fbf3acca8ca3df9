//! A model of Linux's page cache: its lists, its readahead and its folios.
//!
//! It leaves out writeback, the multi-generational LRU, and whatever is not a file's data. It also
//! knows its lists' lengths exactly, where the kernel acts on figures up to two seconds old.

mod advised;
mod readahead;

pub use advised::{Advised, Happening, Pace};
use readahead::{Stream, Window};

use crate::folio_lists::{Lists, pages_of};
use crate::{Access, FileId, Map, PageRange, ProcessId, Reference};

/// A read longer than the readahead size is made in pieces of up to this many pages.
const MAX_REQUEST: u64 = 1024;
/// What is known of open files is forgotten at this many.
const MAX_STREAMS: usize = 4096;

/// What differs between machines. Sizes are in pages.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// The device's readahead size.
    pub readahead: u64,
    /// The largest folio has `2^max_order` pages.
    pub max_order: u8,
    /// Whether there are active and inactive lists, and not one plain LRU list.
    pub has_two_lists: bool,
}

impl Settings {
    /// A recent kernel on ext4 or XFS.
    pub fn linux(readahead: u64) -> Self {
        Self { readahead, max_order: 9, has_two_lists: true }
    }
}

/// Something that the probes would report.
#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// These pages came in, in folios of this order.
    Inserted(PageRange, u8),
    /// These pages left.
    Evicted(PageRange),
}

/// One cache.
#[derive(Debug, Default)]
pub struct Kernel {
    /// Its size in pages, which may be changed.
    pub capacity: u64,
    /// What has happened since its owner last emptied this.
    pub changes: Vec<Change>,
    /// The pages read from disk so far.
    pub pages_read: u64,
    /// Whether reads are made by `sendfile` or `splice`. Each then counts as a use, even of the
    /// folio that the one before ended in, so a single reader makes a large folio active.
    pub is_splicing: bool,
    pub(crate) settings: Settings,
    lists: Lists,
    streams: Map<(ProcessId, FileId), Stream>,
    /// A file is taken to end at the furthest page that has been named.
    sizes: Map<FileId, u64>,
}

impl Kernel {
    /// An empty cache.
    pub fn new(capacity: u64, settings: Settings) -> Self {
        Self { capacity, settings, lists: Lists::new(!settings.has_two_lists), ..Self::default() }
    }

    /// How many pages are cached.
    pub fn resident(&self) -> u64 {
        self.lists.pages()
    }

    /// Whether a page is cached.
    pub fn holds(&mut self, file: FileId, page: u64) -> bool {
        self.lists.find(file, page).is_some()
    }

    /// Says that a file has at least this many pages, so that readahead can reach them.
    pub fn extend_file(&mut self, file: FileId, pages: u64) {
        if self.settings.readahead > 0 {
            let size = self.sizes.entry(file).or_default();
            *size = pages.max(*size);
        }
    }

    /// Serves a reference. Returns false if all its pages were mapped, so that it raised no event.
    pub fn access(&mut self, reference: &Reference) -> bool {
        let Reference { process, range, access, .. } = *reference;
        self.extend_file(range.file, range.end());
        self.make_room(0);
        if self.streams.len() >= MAX_STREAMS {
            self.streams.clear();
        }
        let mut stream = self.streams.get(&(process, range.file)).copied().unwrap_or_default();
        let (mut page, mut is_seen) = (range.first, access != Access::Mapped);
        while page < range.end() {
            let rest = PageRange { first: page, pages: (range.end() - page) as u32, ..range };
            self.make_present(&mut stream, rest, access);
            let Some((key, folio)) = self.lists.find(range.file, page) else {
                // Its own readahead has pushed it out already.
                self.add(pages_of((range.file, page), 0), false);
                continue;
            };
            let extent = pages_of(key, folio.order);
            if access == Access::Mapped {
                is_seen |= !std::mem::replace(&mut folio.is_mapped, true);
                folio.is_young = true;
            } else if self.settings.readahead == 0
                || self.is_splicing
                || page > range.first
                || !stream.previous.is_some_and(|last| (extent.first..extent.end()).contains(&last))
            {
                // Reads that go on through one folio count as one use.
                self.lists.reference(key);
            }
            page = extent.end();
        }
        if self.settings.readahead > 0 {
            stream.previous = range.end().checked_sub(1);
            self.streams.insert((process, range.file), stream);
        }
        is_seen
    }

    /// Makes the next use of each page of a file raise a fault. If its mapping `has_ended`, the
    /// uses that went through it count as one read.
    pub fn unmap(&mut self, file: FileId, has_ended: bool) {
        let pages = self.sizes.get(&file).map_or(0, |&pages| pages as u32);
        for folio in Vec::from_iter(self.lists.within(PageRange { file, first: 0, pages })) {
            let Some((key, folio)) = self.lists.find(file, folio.first) else { continue };
            folio.is_mapped = false;
            if has_ended && std::mem::take(&mut folio.is_young) {
                self.lists.reference(key);
            }
        }
    }

    /// Evicts the folios that lie wholly in a range.
    pub fn drop_pages(&mut self, range: PageRange) {
        for folio in Vec::from_iter(self.lists.within(range).filter(|it| it.end() <= range.end())) {
            self.lists.remove((folio.file, folio.first));
            self.changes.push(Change::Evicted(folio));
        }
    }

    /// Reads in whichever of these pages are absent.
    pub fn prefetch(&mut self, range: PageRange) {
        self.extend_file(range.file, range.end());
        self.read(range.file, Window::unmarked(range.first, range.pages.into()));
    }

    /// Reads what the kernel would on coming to the first of these pages.
    fn make_present(&mut self, stream: &mut Stream, rest: PageRange, access: Access) {
        let (file, page) = (rest.file, rest.first);
        let wanted =
            if access == Access::Mapped { self.settings.readahead } else { rest.pages.into() };
        let most = self.settings.readahead.max(wanted.min(MAX_REQUEST));
        if !self.holds(file, page) {
            let window = match access {
                Access::Write => return self.add(pages_of((file, page), 0), false),
                _ if self.settings.readahead == 0 => Window::unmarked(page, 1),
                Access::Read => {
                    stream.miss(page, wanted, self.cached_before(file, page, most), most)
                }
                Access::Mapped => stream.fault(page, most),
            };
            self.read(file, window);
        }
        if let Some(((_, first), folio)) = self.lists.find(file, page)
            && access != Access::Write
            && std::mem::take(&mut folio.is_marked)
        {
            let order = folio.order;
            let cached = self.cached_from(file, first, most);
            if let Some(window) = stream.reach(first, order, wanted, cached, most) {
                self.read(file, window);
            }
        }
    }

    /// How many pages in a row are cached just before `page`, as far as `most` or a little more.
    fn cached_before(&mut self, file: FileId, page: u64, most: u64) -> u64 {
        let mut first = page;
        while page - first < most
            && let Some(((_, start), _)) =
                first.checked_sub(1).and_then(|it| self.lists.find(file, it))
        {
            first = start;
        }
        page - first
    }

    fn cached_from(&self, file: FileId, first: u64, most: u64) -> u64 {
        let folios = self.lists.within(PageRange { file, first, pages: most as u32 + 1 });
        folios.fold(first, |end, folio| if folio.first == end { folio.end() } else { end }) - first
    }

    fn read(&mut self, file: FileId, window: Window) {
        let size = self.sizes.get(&file).copied().unwrap_or(u64::MAX);
        let (mut page, end) = (window.first, size.min(window.first.saturating_add(window.pages)));
        let mut largest =
            window.order.min(self.settings.max_order).min(self.capacity.max(1).ilog2() as u8);
        while page < end {
            let order = largest.min(page.trailing_zeros() as u8).min((end - page).ilog2() as u8);
            let folio = pages_of((file, page), order);
            if self.holds(file, page) || self.lists.within(folio).next().is_some() {
                // At the first cached page, the kernel falls back to single pages.
                page += u64::from(std::mem::take(&mut largest) == 0);
                continue;
            }
            self.add(folio, window.tail > 0 && (page..folio.end()).contains(&window.marked_page()));
            self.pages_read += u64::from(folio.pages);
            page = folio.end();
        }
    }

    fn make_room(&mut self, pages: u64) {
        while self.lists.pages() + pages > self.capacity
            && let Some(victim) = self.lists.reclaim()
        {
            self.changes.push(Change::Evicted(victim));
        }
    }

    fn add(&mut self, folio: PageRange, is_marked: bool) {
        self.make_room(folio.pages.into());
        let order = folio.pages.ilog2() as u8;
        self.lists.insert((folio.file, folio.first), order, is_marked);
        self.changes.push(Change::Inserted(folio, order));
    }
}
