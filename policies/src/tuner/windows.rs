//! What the cache would hold, had each fault read the window around it.
//!
//! Files are followed in parts of a window, since a fault reads only what is absent. In a large
//! cache only a sample of regions is followed, and a fault elsewhere counts as the average.

use std::ops::Range;

use crate::{FileId, Map, PageRange, Sampling};

const PARTS_PER_WINDOW: u64 = 4;
const PARTS_PER_REGION: u64 = 64;
/// Each of two generations holds this many parts.
const MAX_PARTS: usize = crate::table_size(14);
/// The average is over about this many faults.
const RECENT_FAULTS: f64 = 16.0;

/// Sizes in pages.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// The disk's readahead.
    pub window: u64,
    pub capacity: u64,
}

#[derive(Clone, Copy)]
struct Part {
    read_at: u64,
    is_real: bool,
}

#[derive(Default)]
pub struct FaultWindows {
    /// The newer generation comes first.
    parts: [Map<(FileId, u64), Part>; 2],
    /// The time: how many pages would have been read in.
    now: u64,
    average: f64,
}

impl FaultWindows {
    pub fn pass(&mut self, pages: u64) {
        self.now += pages;
    }

    /// Takes in pages that really were read ahead. Returns how many of them an earlier
    /// [`Self::fault`] would have read, and so were not saved after all.
    pub fn read_ahead(&mut self, range: PageRange, sizes: Sizes) -> u64 {
        let mut foreseen = 0;
        for part in range.first.div_ceil(sizes.part())..range.end().div_ceil(sizes.part()) {
            if sizes.follows(range.file, part) {
                foreseen +=
                    u64::from(self.get(range.file, part, sizes).is_some_and(|it| !it.is_real));
                self.put(range.file, part, true);
            }
        }
        foreseen * sizes.part() * sizes.sampling().scale()
    }

    /// Returns the pages that a fault would have read, in a file known to have `length` pages.
    pub fn fault(&mut self, range: PageRange, length: u64, sizes: Sizes) -> f64 {
        let (file, own) = (range.file, range.first / sizes.part());
        let mut read = self.average;
        if sizes.follows(file, own) {
            read = 0.0;
            if self.get(file, own, sizes).is_none() {
                for part in sizes.parts_around(range.first) {
                    if sizes.follows(file, part) && self.get(file, part, sizes).is_none() {
                        read += length.saturating_sub(part * sizes.part()).min(sizes.part()) as f64;
                        self.put(file, part, false);
                    }
                }
            }
            self.average += (read - self.average) / RECENT_FAULTS;
        }
        self.now += read as u64;
        read
    }

    fn get(&self, file: FileId, part: u64, sizes: Sizes) -> Option<&Part> {
        let part = self.parts.iter().find_map(|generation| generation.get(&(file, part)));
        part.filter(|part| self.now - part.read_at < sizes.capacity)
    }

    fn put(&mut self, file: FileId, part: u64, is_real: bool) {
        if self.parts[0].len() >= MAX_PARTS {
            self.parts.swap(0, 1);
            self.parts[0].clear();
        }
        self.parts[0].insert((file, part), Part { read_at: self.now, is_real });
    }
}

impl Sizes {
    fn part(self) -> u64 {
        (self.window / PARTS_PER_WINDOW).max(1)
    }

    fn parts_around(self, page: u64) -> Range<u64> {
        let first = (page + self.part() / 2).saturating_sub(self.window / 2) / self.part();
        first..first + (self.window / self.part()).max(1)
    }

    fn sampling(self) -> Sampling {
        Sampling::fitting(self.capacity / self.part(), MAX_PARTS as u64)
    }

    fn follows(self, file: FileId, part: u64) -> bool {
        self.sampling().keeps(Sampling::hash(file, part / PARTS_PER_REGION))
    }
}
