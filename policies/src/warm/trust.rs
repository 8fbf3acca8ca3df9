//! Whether the running program wants what an earlier one did.
//!
//! Only uses that needed the disk are evidence: two programs share many cached pages, such as an
//! interpreter's. Fetching goes on while most recent evidence is in favour, and like TCP's slow start
//! it earns a longer lead with each page that proves right.

use super::{CHUNK_ORDER, Touch, Wanted};
use crate::{FileId, Map, PageRange};

/// The verdict rests on about this many recent pieces of evidence.
const RECENT: f32 = 16.0;
/// The lead in pages: at the first evidence, and for each page that proves right.
const FIRST_LEAD: u64 = 512;
const LEAD_PER_PAGE: u64 = 16;
/// A known command may be this far ahead before any evidence, or a quarter of its pages if more.
const HEAD_START: u64 = 8192;

#[derive(Clone, Copy, Default)]
struct Chunk {
    wanted: u64,
    fetched: u64,
    touched: u64,
}

/// Follows one start of a program.
#[derive(Default)]
pub struct Trust {
    chunks: Map<(FileId, u64), Chunk>,
    /// From -1, when all recent evidence is against, to 1.
    agreement: f32,
    head_start: u64,
    /// Wanted pages that the program had to read in itself.
    missed: u64,
    /// Pages that came from disk for the program.
    pub fetched: u64,
    /// Those of them that it has used.
    pub used: u64,
}

impl Trust {
    /// No evidence yet on these pages.
    pub fn new(wanted: &[Wanted]) -> Self {
        let chunk =
            |it: &Wanted| ((it.file, it.index), Chunk { wanted: it.pages, ..Chunk::default() });
        Self { chunks: wanted.iter().map(chunk).collect(), ..Self::default() }
    }

    /// Takes in that the command is the one that wanted them.
    pub fn recognise(&mut self) {
        if self.head_start == 0 {
            let pages: u64 = self.chunks.values().map(|it| u64::from(it.wanted.count_ones())).sum();
            (self.head_start, self.agreement) = (HEAD_START.max(pages / 4), 1.0);
        }
    }

    /// Takes in a use of pages in a remembered file, and returns whether it was evidence in favour.
    pub fn touch(&mut self, range: PageRange, touch: Touch) -> bool {
        let (mut is_wanted, used) = (false, self.used);
        for (index, pages) in range.groups(CHUNK_ORDER) {
            let Some(chunk) = self.chunks.get_mut(&(range.file, index)) else { continue };
            if touch == Touch::ReadIn {
                is_wanted = true;
                self.missed += u64::from((pages & chunk.wanted).count_ones());
                // Whatever was fetched here has been evicted.
                chunk.fetched &= !pages | chunk.touched;
            } else {
                self.used += u64::from((pages & chunk.fetched & !chunk.touched).count_ones());
                chunk.touched |= pages;
            }
        }
        // Of a range that was partly cached, it is not known which pages were fetched.
        self.used = self.used.min(self.fetched);
        let is_in_favour = is_wanted || self.used > used;
        if is_in_favour || touch == Touch::ReadIn {
            self.weigh(is_in_favour);
        }
        is_in_favour
    }

    /// Takes in a disk read from a file that is not remembered.
    pub fn stray(&mut self) {
        self.weigh(false);
    }

    /// Takes in that `pages` of this range came from disk, and the rest were cached.
    pub fn note_fetched(&mut self, range: PageRange, pages: u64) {
        let mut unclaimed = pages;
        for (index, mask) in range.groups(CHUNK_ORDER).filter(|_| pages > 0) {
            let chunk = self.chunks.entry((range.file, index)).or_default();
            chunk.fetched |= mask;
            unclaimed = unclaimed.saturating_sub((mask & !chunk.touched).count_ones().into());
        }
        // The others were used before word of their arrival came.
        self.used += unclaimed;
        self.fetched += pages;
        self.used = self.used.min(self.fetched);
    }

    /// The wanted pages in a range.
    pub fn wanted_in(&self, range: PageRange) -> impl Iterator<Item = Wanted> {
        range.groups(CHUNK_ORDER).filter_map(move |(index, pages)| {
            let pages = pages & self.chunks.get(&(range.file, index))?.wanted;
            Some(Wanted { file: range.file, index, pages, is_hot: false })
        })
    }

    /// Whether the program has already had all of these pages.
    pub fn has_passed(&self, range: PageRange) -> bool {
        range.groups(CHUNK_ORDER).all(|(index, pages)| {
            self.chunks
                .get(&(range.file, index))
                .is_some_and(|it| pages & it.wanted & !it.touched == 0)
        })
    }

    /// Whether recent evidence is against.
    pub fn is_refuted(&self) -> bool {
        self.agreement < 0.0
    }

    /// How many more pages may be fetched now.
    pub fn allowance(&self) -> u64 {
        let lead = FIRST_LEAD + self.head_start + LEAD_PER_PAGE * (self.used + self.missed);
        if self.agreement > 0.0 { lead.saturating_sub(self.fetched) } else { 0 }
    }

    fn weigh(&mut self, is_in_favour: bool) {
        self.agreement += (if is_in_favour { 1.0 } else { -1.0 } - self.agreement) / RECENT;
    }
}
