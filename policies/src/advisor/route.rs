//! Foreseeing a loop that jumps from place to place, in the same order on each pass.
//!
//! Readahead follows a reader that goes straight on, and loses it at each jump: into another file,
//! or far within one. So each place where a loop lands remembers where it landed next.

use super::Advisor;
use super::ids::{ChunkId, PartitionId};
use super::scattered::is_leap;
use crate::PageRange;

/// The most landings to stay ahead by. Each jump looks at all, since any may have been dropped.
const LANDINGS_AHEAD: usize = 48;
/// The share of recent landings that must have followed the same one as last time.
const MIN_ACCURACY: f32 = 0.75;

#[derive(Debug, Default)]
pub struct Route {
    /// The latest landing.
    here: Option<ChunkId>,
    accuracy: f32,
}

impl Advisor {
    /// Takes in a loop's move from `previous` to `range`. A jump asks for the places that came next.
    pub(super) fn follow_route(&mut self, id: PartitionId, previous: PageRange, range: PageRange) {
        let (order, capacity) = (self.config.chunk_order, self.capacity());
        let has_jumped = match range.file == previous.file {
            true => is_leap(previous.end(), range.first, capacity),
            // Further in, it is another thread of the loop that goes on with its own file.
            false => range.first >> order == 0,
        };
        let has_landed = has_jumped && self.land(id, range);
        let Route { here: Some(here), accuracy } = self.partitions[id].route else { return };
        self.read_on(here, range);
        if has_landed && accuracy >= MIN_ACCURACY {
            self.go_ahead(id, here);
        }
    }

    /// Returns false if the loop was there already.
    fn land(&mut self, id: PartitionId, range: PageRange) -> bool {
        let order = self.config.chunk_order;
        let chunk = self.chunks.find_or_add(range.file, range.first >> order);
        let route = &mut self.partitions[id].route;
        let last = route.here.replace(chunk);
        if last == Some(chunk) {
            return false;
        }
        let expected = last.and_then(|last| self.chunks[last].landing.next.replace(chunk));
        route.accuracy += (f32::from(expected == Some(chunk)) - route.accuracy) / 16.0;
        let landing = &mut self.chunks[chunk].landing;
        (landing.offset, landing.pages) = ((range.first % (1 << order)) as u8, 0);
        true
    }

    /// Stretches a landing over a reference near it. Further on, readahead has caught up.
    fn read_on(&mut self, here: ChunkId, range: PageRange) {
        let (stretch, most) = (self.stretch_at(here), self.config.prefetch_budget / 4);
        let is_near = range.first.checked_sub(stretch.first).is_some_and(|gap| gap < most);
        if range.file == stretch.file && is_near {
            let pages = (range.end() - stretch.first).min(most).max(stretch.pages.into());
            self.chunks[here].landing.pages = pages.try_into().unwrap_or(u16::MAX);
        }
    }

    fn go_ahead(&mut self, id: PartitionId, mut from: ChunkId) {
        for _ in 0..LANDINGS_AHEAD {
            let next = self.chunks[from].landing.next;
            match next {
                Some(next) if self.prefetch_landing(id, next) => from = next,
                _ => return,
            }
        }
    }

    /// Asks for the pages there that have been used before. Returns whether to go on.
    fn prefetch_landing(&mut self, id: PartitionId, landing: ChunkId) -> bool {
        let stretch = self.stretch_at(landing);
        stretch.groups(self.config.chunk_order).all(|(index, mask)| {
            let is_first = index == self.chunks[landing].index;
            let found =
                if is_first { Some(landing) } else { self.chunks.find(stretch.file, index) };
            found.is_none_or(|found| {
                let chunk = &self.chunks[found];
                let wanted = mask & chunk.used & !chunk.resident() & !chunk.prefetched;
                self.chunks.ranges(found, wanted).all(|range| self.prefetch(id, range))
            })
        })
    }

    fn stretch_at(&self, id: ChunkId) -> PageRange {
        let chunk = &self.chunks[id];
        let first = (chunk.index << self.config.chunk_order) + u64::from(chunk.landing.offset);
        PageRange { file: chunk.file, first, pages: chunk.landing.pages.into() }
    }
}
