//! Which folios the kernel keeps: its active and inactive lists.
//!
//! A folio comes in on the inactive list, from whose old end reclaim takes. A second use moves it
//! to the active list, and so does coming back soon after an eviction. The active list gives folios
//! back only while it is the longer.

use std::collections::VecDeque;

use crate::{FileId, Map, PageRange};

/// A folio, by its file and first page.
pub type FolioKey = (FileId, u64);

#[derive(Clone, Copy, Debug, Default)]
pub struct Folio {
    pub order: u8,
    /// Reaching it sets off more readahead.
    pub is_marked: bool,
    pub is_mapped: bool,
    /// Used through a mapping since reclaim last looked.
    pub is_young: bool,
    is_referenced: bool,
    pub is_active: bool,
    /// Tells its present entry in a list from earlier ones.
    ticket: u64,
}

#[derive(Debug, Default)]
struct List {
    entries: VecDeque<(FolioKey, u64)>,
    pages: u64,
}

#[derive(Debug, Default)]
pub struct Lists {
    /// Makes it one plain LRU list.
    is_plain: bool,
    folios: Map<FolioKey, Folio>,
    /// The largest order that a folio has had.
    max_order: u8,
    /// Inactive, then active.
    lists: [List; 2],
    tickets: u64,
    /// Pages evicted or activated so far, and that count at the eviction of each recent folio.
    turnover: u64,
    evicted: Map<FolioKey, (u8, u64)>,
}

/// The pages of a folio.
pub fn pages_of((file, first): FolioKey, order: u8) -> PageRange {
    PageRange { file, first, pages: 1 << order }
}

impl Lists {
    pub fn new(is_plain: bool) -> Self {
        Self { is_plain, ..Self::default() }
    }

    pub fn pages(&self) -> u64 {
        self.lists[0].pages + self.lists[1].pages
    }

    /// The folio that holds a page.
    pub fn find(&mut self, file: FileId, page: u64) -> Option<(FolioKey, &mut Folio)> {
        if self.max_order == 0 {
            return Some(((file, page), self.folios.get_mut(&(file, page))?));
        }
        let (key, folio) =
            self.starts(file, page).find_map(|it| Some((it, self.folios.get(&it)?)))?;
        let is_held = page - key.1 < 1 << folio.order;
        is_held.then(|| self.folios.get_mut(&key))?.map(|folio| (key, folio))
    }

    /// Where a folio that holds a page could begin, the nearest first.
    fn starts(&self, file: FileId, page: u64) -> impl Iterator<Item = FolioKey> + use<> {
        let aligned = std::iter::successors(Some(page), |&it| (it != 0).then(|| it & (it - 1)));
        let lowest = page >> self.max_order << self.max_order;
        aligned.take_while(move |&first| first >= lowest).map(move |first| (file, first))
    }

    /// The folios that begin in a range.
    pub fn within(&self, range: PageRange) -> impl Iterator<Item = PageRange> {
        let mut pages = range.first..range.end();
        std::iter::from_fn(move || {
            let at = |page| {
                Some(pages_of((range.file, page), self.folios.get(&(range.file, page))?.order))
            };
            pages.find_map(at).inspect(|folio| pages.start = folio.end())
        })
    }

    /// Adds a folio, none of whose pages may be present.
    pub fn insert(&mut self, key: FolioKey, order: u8, is_marked: bool) {
        self.max_order = self.max_order.max(order);
        let earlier = self.starts(key.0, key.1).find_map(|it| self.evicted.get_key_value(&it));
        let is_active = earlier.is_some_and(|(&(_, first), &(order, then))| {
            key.1 - first < 1 << order && self.turnover - then <= self.lists[1].pages
        });
        self.turnover += u64::from(is_active) << order;
        self.folios.insert(key, Folio { order, is_marked, is_active, ..Folio::default() });
        self.lists[usize::from(is_active)].pages += 1 << order;
        self.requeue(key, is_active);
    }

    /// Notes a read or write of a folio that is present.
    pub fn reference(&mut self, key: FolioKey) {
        let Some(folio) = self.folios.get_mut(&key) else { return };
        if self.is_plain {
            self.requeue(key, false);
        } else if folio.is_referenced && !folio.is_active {
            folio.is_referenced = false;
            self.turnover += 1 << folio.order;
            self.requeue(key, true);
        } else {
            folio.is_referenced = true;
        }
    }

    /// Takes a folio out, leaving no memory of it, as advice does.
    pub fn remove(&mut self, key: FolioKey) {
        if let Some(folio) = self.folios.remove(&key) {
            self.lists[usize::from(folio.is_active)].pages -= 1 << folio.order;
        }
    }

    pub fn retain(&mut self, keeps: impl Fn(FolioKey) -> bool) {
        let unwanted = Vec::from_iter(self.folios.keys().copied().filter(|&key| !keeps(key)));
        unwanted.into_iter().for_each(|key| self.remove(key));
        self.evicted.clear();
    }

    /// Evicts one folio, unless there is none.
    pub fn reclaim(&mut self) -> Option<PageRange> {
        loop {
            let Some(key) = self.oldest(false) else {
                self.deactivate()?;
                continue;
            };
            let folio = self.folios.get_mut(&key)?;
            let range = pages_of(key, folio.order);
            if std::mem::take(&mut folio.is_young) {
                let activates = std::mem::replace(&mut folio.is_referenced, true);
                self.requeue(key, activates && !self.is_plain);
            } else {
                self.remove(key);
                self.remember_eviction(key, range.pages);
                self.balance();
                return Some(range);
            }
        }
    }

    fn balance(&mut self) {
        // The active list of a large cache may be several times the longer.
        let ratio = (10 * (self.pages() >> 18)).isqrt().max(1);
        while self.lists[0].pages * ratio < self.lists[1].pages && self.deactivate().is_some() {}
    }

    fn deactivate(&mut self) -> Option<()> {
        let key = self.oldest(true)?;
        let folio = self.folios.get_mut(&key)?;
        folio.is_young = false;
        self.requeue(key, false);
        Some(())
    }

    fn remember_eviction(&mut self, key: FolioKey, pages: u32) {
        if self.is_plain {
            return;
        }
        self.turnover += u64::from(pages);
        self.evicted.insert(key, (pages.ilog2() as u8, self.turnover));
        let horizon = self.pages() + 64;
        if self.evicted.len() as u64 > 2 * horizon {
            self.evicted.retain(|_, &mut (_, then)| self.turnover - then <= horizon);
        }
    }

    fn oldest(&mut self, is_active: bool) -> Option<FolioKey> {
        let entries = &mut self.lists[usize::from(is_active)].entries;
        while entries.pop_front_if(|entry| !is_current(&self.folios, entry)).is_some() {}
        entries.front().map(|&(key, _)| key)
    }

    /// Makes a folio the newest of one list.
    fn requeue(&mut self, key: FolioKey, is_active: bool) {
        let Some(folio) = self.folios.get_mut(&key) else { return };
        self.tickets += 1;
        folio.ticket = self.tickets;
        let was_active = std::mem::replace(&mut folio.is_active, is_active);
        self.lists[usize::from(was_active)].pages -= 1 << folio.order;
        let list = &mut self.lists[usize::from(is_active)];
        list.pages += 1 << folio.order;
        list.entries.push_back((key, self.tickets));
        if list.entries.len() > 2 * self.folios.len() + 64 {
            list.entries.retain(|entry| is_current(&self.folios, entry));
        }
    }
}

fn is_current(folios: &Map<FolioKey, Folio>, (key, ticket): &(FolioKey, u64)) -> bool {
    folios.get(key).is_some_and(|folio| folio.ticket == *ticket)
}
