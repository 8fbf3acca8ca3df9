//! The pages that a run has needed: all of those from its start-up, and those that stayed in use.

use super::{CHUNK_ORDER, Touch, Wanted};
use crate::{FileId, Map, PageRange, table_size};

/// Enough for 28 GiB of large files.
pub const MAX_CHUNKS: usize = table_size(17);
/// Start-up is taken to last this many seconds.
const START_UP: u32 = 60;
/// A chunk that is used again this many seconds after it was first has stayed in use.
const RETURN: u32 = 10;
/// Every reference is wanted until this many seconds pass without a new page.
const SETTLED: u32 = 5;

#[derive(Clone, Copy, Default)]
struct Chunk {
    used: u64,
    mapped: u64,
    /// Pages that were read in, in this run or an earlier one.
    read: u64,
    /// Its place in the order of first use, or zero while unused.
    rank: u32,
    /// The page references that came with its samples. A heavy sample stands for other chunks
    /// too, so `uses` counts no more of each than a chunk has pages.
    weight: u32,
    uses: u32,
    /// In seconds.
    first_use: u32,
    last_use: u32,
    is_start_up: bool,
}

/// Learns from one run. Its table is bounded.
#[derive(Default)]
pub struct WorkingSet {
    chunks: Map<(FileId, u64), Chunk>,
    ranks: u32,
    /// In seconds: the present, the program's latest start, and the latest use of a new page.
    now: u32,
    started: u32,
    last_growth: u32,
}

impl WorkingSet {
    /// Moves the clock.
    pub fn set_time(&mut self, seconds: u32) {
        self.now = seconds;
    }

    /// Takes in that the program has started again.
    pub fn restart(&mut self) {
        (self.started, self.last_growth) = (self.now, self.now);
    }

    /// Whether a sample would miss pages. Once no new ones come, it is enough to keep them fresh.
    pub fn needs_every_reference(&self) -> bool {
        self.now - self.last_growth < SETTLED
    }

    /// Takes in pages that were fetched for the program, as if it had read them in itself.
    pub fn expect(&mut self, wanted: &Wanted) {
        self.chunk(wanted.file, wanted.index).read |= wanted.pages;
    }

    /// Takes in a use of pages.
    pub fn touch(&mut self, range: PageRange, touch: Touch) {
        let (now, is_start_up) = (self.now, self.now - self.started < START_UP);
        for (index, pages) in range.groups(CHUNK_ORDER) {
            let rank = self.ranks.saturating_add(1);
            let chunk = self.chunk(range.file, index);
            let known = chunk.used | chunk.mapped;
            match touch {
                Touch::ReadIn => chunk.read |= pages,
                Touch::Mapped => chunk.mapped |= pages,
                Touch::Used(weight) => {
                    let share = u64::from(weight) * u64::from(pages.count_ones());
                    let share = (share / u64::from(range.pages)) as u32;
                    chunk.weight = chunk.weight.saturating_add(share);
                    chunk.uses = chunk.uses.saturating_add(share.min(1 << CHUNK_ORDER));
                    chunk.used |= pages;
                }
            }
            if touch != Touch::ReadIn {
                if chunk.rank == 0 {
                    (chunk.rank, chunk.first_use, chunk.is_start_up) = (rank, now, is_start_up);
                }
                chunk.last_use = now;
                self.ranks = self.ranks.max(self.chunks[&(range.file, index)].rank);
            }
            if pages & !known != 0 {
                self.last_growth = now;
            }
        }
    }

    /// The pages worth having, those needed soonest first.
    pub fn wanted(&self) -> Vec<Wanted> {
        let mut worthy = Vec::from_iter(self.chunks.iter().filter(|(_, it)| self.is_worthy(it)));
        worthy.sort_by_key(|(_, chunk)| chunk.rank);
        let uses: u64 = worthy.iter().map(|(_, chunk)| u64::from(chunk.weight)).sum();
        let pages: u64 = worthy.iter().map(|(_, it)| u64::from(it.pages().count_ones())).sum();
        let hot = 2.0 * (uses as f64 / pages as f64).max(1.0);
        let wanted = worthy.into_iter().map(|(&(file, index), chunk)| {
            let pages = chunk.pages();
            let is_hot = f64::from(chunk.uses) > hot * f64::from(pages.count_ones());
            Wanted { file, index, pages, is_hot }
        });
        wanted.filter(|wanted| wanted.pages != 0).collect()
    }

    /// The files that it knows of, each any number of times.
    pub fn files(&self) -> impl Iterator<Item = FileId> {
        self.chunks.keys().map(|&(file, _)| file)
    }

    fn is_worthy(&self, chunk: &Chunk) -> bool {
        let stays = chunk.last_use - chunk.first_use >= RETURN && chunk.last_use >= self.now / 2;
        chunk.is_start_up || stays
    }

    fn chunk(&mut self, file: FileId, index: u64) -> &mut Chunk {
        if self.chunks.len() >= MAX_CHUNKS && !self.chunks.contains_key(&(file, index)) {
            self.make_room();
        }
        self.chunks.entry((file, index)).or_default()
    }

    /// Forgets a quarter of the chunks: the unworthy, and then those needed last.
    fn make_room(&mut self) {
        let mut chunks = Vec::from_iter(self.chunks.drain());
        chunks.sort_unstable_by_key(|(key, chunk)| match self.is_worthy(chunk) {
            true => (false, chunk.rank, *key),
            false => (true, self.now - chunk.last_use, *key),
        });
        self.chunks.extend(chunks.into_iter().take(MAX_CHUNKS / 4 * 3));
    }
}

impl Chunk {
    /// A fault maps only what is cached. If nothing was seen to come in, it all may have been.
    fn pages(&self) -> u64 {
        self.used | self.mapped & if self.read == 0 { u64::MAX } else { self.read }
    }
}
