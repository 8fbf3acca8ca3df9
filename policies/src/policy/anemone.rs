//! Anemone's MRU cache with prefetch, which sits in front of network swap.
//!
//! A written page waits in the write buffer until its write-back is done, then moves to the read
//! cache. A read hit hands the page back, frees its slot and prefetches the next offset. A read
//! miss is not cached. The victim is the most recent page that is neither in flight nor prefetched.
//!
//! So only written pages ever start a run of hits: on a trace of reads alone, every one misses.

use super::list::{Links, List};
use super::{Cache, Prefetches};
use crate::Access;
use crate::request::{Block, Blocks, Request};

/// How many references a write-back lasts, unless a full buffer makes the writer wait for it.
const WRITE_BACK_TIME: u64 = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Absent,
    /// In the write buffer. Once read, it needs its slot only until the write-back is done.
    InFlight {
        done_at: u64,
        read: bool,
    },
    Evictable,
    Prefetched,
}

/// A write buffer and a read cache.
#[derive(Clone, Debug, Default)]
pub struct Anemone {
    write_capacity: usize,
    read_capacity: usize,
    prefetching: bool,
    clock: u64,
    /// A numbering of its own, since the trace may never name a prefetched page.
    blocks: Blocks,
    links: Links<State>,
    in_flight: List,
    evictable: List,
    prefetched: usize,
    prefetches: Prefetches,
}

impl Anemone {
    /// An empty cache. Without a write buffer, a write is done at once.
    pub fn new(write_capacity: usize, read_capacity: usize) -> Self {
        Self { write_capacity, read_capacity, prefetching: true, ..Self::default() }
    }

    /// The same without prefetch, to measure what that is worth.
    pub fn without_prefetch(self) -> Self {
        Self { prefetching: false, ..self }
    }

    fn finish_write_backs(&mut self) {
        while let Some(block) = self.in_flight.oldest()
            && let State::InFlight { done_at, read } = self.links[block]
            && (done_at <= self.clock || self.in_flight.len() > self.write_capacity)
        {
            self.remove(block);
            if !read && self.make_room() {
                self.links[block] = State::Evictable;
                self.links.push(&mut self.evictable, block);
            }
        }
    }

    /// Finds a slot in the read cache, unless prefetched pages fill it.
    fn make_room(&mut self) -> bool {
        self.evictable.len() + self.prefetched < self.read_capacity
            || self.evictable.newest().inspect(|&victim| self.remove(victim)).is_some()
    }

    fn remove(&mut self, block: Block) {
        match std::mem::take(&mut self.links[block]) {
            State::Absent => {}
            State::InFlight { .. } => self.links.remove(&mut self.in_flight, block),
            State::Evictable => self.links.remove(&mut self.evictable, block),
            State::Prefetched => self.prefetched -= 1,
        }
    }

    fn prefetch_after(&mut self, request: &Request) {
        let Some(page) = request.page.checked_add(1).filter(|_| self.prefetching) else { return };
        let block = self.blocks.number(request.file, page);
        if *self.links.entry(block) == State::Absent && self.make_room() {
            self.links[block] = State::Prefetched;
            self.prefetched += 1;
            self.prefetches.issued += 1;
        }
    }
}

impl Cache for Anemone {
    fn access(&mut self, request: &Request) -> u64 {
        self.clock += 1;
        let block = self.blocks.number(request.file, request.page);
        let state = *self.links.entry(block);
        if request.access == Access::Write {
            self.remove(block);
            self.links[block] =
                State::InFlight { done_at: self.clock + WRITE_BACK_TIME, read: false };
            self.links.push(&mut self.in_flight, block);
        } else if state != State::Absent {
            match &mut self.links[block] {
                State::InFlight { read, .. } => *read = true,
                _ => self.remove(block),
            }
            self.prefetches.used += u64::from(state == State::Prefetched);
            self.prefetch_after(request);
        }
        self.finish_write_backs();
        (state == State::Absent).into()
    }

    fn resident(&self) -> usize {
        self.in_flight.len() + self.evictable.len() + self.prefetched
    }

    fn prefetches(&self) -> Option<Prefetches> {
        Some(self.prefetches)
    }
}
