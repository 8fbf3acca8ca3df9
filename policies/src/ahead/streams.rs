//! Readers that go onwards through a file, or backwards, or in equal steps.

use super::disk::{REQUEST_PAGES, SLOT_PAGES, requests, slots};
use super::{Fetch, Orders};
use crate::{Access, ContextId, FileId, Map, PageRange};

/// A reader that skips no more pages than this is still going the same way.
pub const NEAR: i64 = 256;
/// It may be this far behind the kernel's readahead.
const BEHIND: i64 = 4096;
/// How many moves show a direction or a stride.
const LEAST_MOVES: u32 = 3;
/// All pages are fetched for a reader that takes at least this fraction of them.
const DENSE_SHARE: i64 = 3;
const MAX_IN_FILE: usize = 16;
const MAX_FILES: usize = 1024;

#[derive(Clone, Copy, Debug, Default)]
struct Stream {
    context: ContextId,
    /// The pages that it has passed, and how many of them it took.
    low: i64,
    high: i64,
    taken: i64,
    is_backwards: bool,
    moves: u32,
    /// Its latest move: where to, how many pages, by what step, and how often that step has come.
    first: i64,
    pages: i64,
    step: i64,
    repeats: u32,
    /// How far ahead of it pages have been ordered: in pages, or for a stride in steps.
    ordered: i64,
    has_waited: bool,
    /// The least that its context's latest few streams took.
    usual: i64,
}

#[derive(Default)]
pub struct Streams {
    /// The latest is first.
    by_file: Map<FileId, Vec<Stream>>,
    /// What each context's latest streams took, the present one first.
    lengths: Map<ContextId, [i64; 4]>,
}

impl Streams {
    /// Only a miss, which has no `access`, starts a stream.
    pub fn touch(
        &mut self,
        range: PageRange,
        access: Option<Access>,
        size: u64,
        orders: &mut Orders,
    ) {
        let (first, pages) = (range.first as i64, i64::from(range.pages));
        let known = self.by_file.get_mut(&range.file).and_then(|streams| {
            let index = streams.iter_mut().position(|it| it.follow(first, pages, access))?;
            streams[..=index].rotate_right(1);
            Some(&mut streams[0])
        });
        if let Some(stream) = known {
            let length = if stream.is_dense() && !stream.is_backwards { stream.taken } else { 0 };
            self.lengths.entry(stream.context).and_modify(|it| it[0] = length);
            stream.go_ahead(range.file, size, orders);
        } else if access.is_none() {
            self.start(range, orders.by.context);
        }
    }

    fn start(&mut self, range: PageRange, context: ContextId) {
        if self.by_file.len().max(self.lengths.len()) >= MAX_FILES {
            self.by_file.retain(|_, streams| streams[0].ordered > 0);
            self.lengths.retain(|&it, _| it == context);
            if self.by_file.len() >= MAX_FILES / 2 {
                self.by_file.clear();
            }
        }
        let (first, pages) = (range.first as i64, i64::from(range.pages));
        let lengths = self.lengths.entry(context).or_default();
        lengths.rotate_right(1);
        lengths[0] = pages;
        let usual = lengths[1..].iter().copied().min().unwrap_or(0);
        let streams = self.by_file.entry(range.file).or_default();
        let step = streams.iter().find(|it| it.context == context).map_or(0, |it| first - it.first);
        streams.truncate(MAX_IN_FILE - 1);
        let (low, high, taken) = (first, first + pages, pages);
        let stream =
            Stream { context, low, high, taken, first, pages, step, usual, ..Stream::default() };
        streams.insert(0, stream);
    }

    /// Takes in a wait on a file's latest stream. Returns where that is, unless it is so regular
    /// that staying ahead is all there is to do.
    pub fn waited(&mut self, file: FileId, size: u64, orders: &mut Orders) -> Option<u64> {
        let stream = self.by_file.get_mut(&file)?.first_mut()?;
        stream.has_waited = true;
        stream.go_ahead(file, size, orders);
        let is_stride = !stream.is_dense() && stream.repeats >= LEAST_MOVES;
        (stream.taken <= BEHIND && !is_stride).then_some(stream.first as u64)
    }
}

impl Stream {
    fn is_dense(&self) -> bool {
        self.taken * DENSE_SHARE >= self.high - self.low
    }

    /// Takes in a use of some pages, if it is this reader's.
    fn follow(&mut self, first: i64, pages: i64, access: Option<Access>) -> bool {
        let end = first + pages;
        let may_turn = self.moves < LEAST_MOVES;
        let (onwards, backwards) = (end - self.high, self.low - first);
        // A fault uses a page or so of the many that it brings in, so an overlap will do.
        let is_step = |steps: &i64| {
            let place = self.first + steps * self.step;
            self.step.abs() > DENSE_SHARE * self.pages && first < place + self.pages && place < end
        };
        let most_steps = if self.is_dense() { 1 } else { self.ordered + 1 };
        if let Some(steps) = (1..=most_steps).find(is_step) {
            self.first += steps * self.step;
            // A miss may include readahead, but a read is exact.
            if access == Some(Access::Read) {
                (self.first, self.pages) = (first, pages);
            }
            (self.low, self.high) =
                (self.low.min(self.first), self.high.max(self.first + self.pages));
            (self.is_backwards, self.taken) = (self.step < 0, self.taken + self.pages);
            (self.ordered, self.repeats) = ((self.ordered - steps).max(0), self.repeats + 1);
        } else if onwards > 0
            && (self.low..=self.high + NEAR).contains(&first)
            && (may_turn || !self.is_backwards)
        {
            self.high = end;
            self.advance(first, pages, onwards, false);
        } else if backwards > 0
            && (self.low - NEAR..=self.high).contains(&end)
            && (may_turn || self.is_backwards)
        {
            self.low = first;
            self.advance(first, pages, backwards, true);
        } else {
            let behind = if self.is_dense() { BEHIND } else { self.pages };
            let edge = if self.is_backwards { self.low } else { self.high };
            return first >= self.low && end <= self.high && (first - edge).abs() <= behind;
        }
        self.moves += 1;
        true
    }

    fn advance(&mut self, first: i64, pages: i64, distance: i64, is_backwards: bool) {
        if std::mem::replace(&mut self.is_backwards, is_backwards) != is_backwards {
            (self.moves, self.ordered) = (0, 0);
        }
        (self.step, self.first, self.pages, self.repeats) = (first - self.first, first, pages, 0);
        self.taken += pages.min(distance);
        self.ordered = if self.is_dense() { (self.ordered - distance).max(0) } else { 0 };
    }

    /// The longer it has gone on, the further it is trusted.
    fn go_ahead(&mut self, file: FileId, size: u64, orders: &mut Orders) {
        let window = orders.window() as i64;
        let mut fetch = |first: i64, end: i64| {
            let (first, end) = (first.max(0) as u64, end.clamp(0, size as i64) as u64);
            requests(file, first..end).for_each(|it| orders.foresee(Fetch::Pages(it)));
        };
        if !self.has_waited {
            return;
        }
        if !self.is_dense() {
            let each = (slots(self.pages as u64) * SLOT_PAGES) as i64;
            let steps = (2 * i64::from(self.repeats)).min(window / each);
            while self.repeats >= LEAST_MOVES && self.ordered < steps {
                self.ordered += 1;
                let first = self.first + self.ordered * self.step;
                fetch(first, first + self.pages);
            }
            return;
        }
        let request = REQUEST_PAGES as i64;
        let expected = if self.is_backwards || self.usual < 2 * request { 0 } else { self.usual };
        let trusted = match self.taken - expected {
            left @ ..=0 => -left,
            beyond if self.moves >= LEAST_MOVES => 2 * beyond,
            _ => 0,
        };
        while self.ordered + request <= trusted.min(window) {
            let first = match self.is_backwards {
                true => self.low - self.ordered - request,
                false => self.high + self.ordered,
            };
            fetch(first, first + request);
            self.ordered += request;
        }
    }
}
