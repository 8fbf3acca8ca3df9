//! When to advise, and how much to drop.
//!
//! As in IO-Lite, nothing is given up until reclaim is really taking file pages. From then on the
//! aim is to keep just enough memory free that it never runs, because it would take the pages
//! that a loop needs next. Since that ends the signal, only lasting slack ends the pressure.

use super::types::{Config, Room};

/// Reclaim has begun once it has taken this fraction of the cache.
const ONSET_SHARE: u64 = 256;
/// The headroom starts at no more than the first fraction of the cache, and stays within the second.
const FIRST_HEADROOM_SHARE: u64 = 12;
const MAX_HEADROOM_SHARE: u64 = 4;
/// Pressure ends after this many cachefuls of references with memory to spare.
const CALM_CACHEFULS: u64 = 8;

#[derive(Default)]
pub struct Pressure {
    config: Config,
    pub room: Room,
    pub is_on: bool,
    headroom: u64,
    /// The target's pages that left without our asking, and that came in, since the last update.
    pub reclaimed: u64,
    pub inserted: u64,
    /// Pages reclaimed while memory has stayed short.
    onset: u64,
    /// Whether the last advice freed all that it should. If reclaim ran even so, it was too little.
    kept_up: bool,
    /// How many pages may be dropped. Only the target's own reads and losses earn this, so that
    /// we never hand its cache to a neighbour who takes whatever is free.
    allowance: u64,
    /// The least free memory seen over the last `window_pages` insertions.
    lowest_free: u64,
    window_pages: u64,
    /// Pages referenced since memory was last short.
    pub calm: u64,
    /// Pages that we cannot judge are left to the kernel: after this many more insertions, it
    /// reclaims until it takes one of ours.
    until_kernels_turn: u64,
    kernels_turns: u32,
}

impl Pressure {
    pub fn new(config: Config) -> Self {
        Self { config, headroom: config.min_headroom, ..Self::default() }
    }

    /// Takes a new reading. `opaque` is how much of the cache we cannot tell to be stale or not.
    /// Returns how many pages to drop, if there is a policy to choose them.
    pub fn update(&mut self, room: Room, opaque: u64) -> u64 {
        let (reclaimed, inserted) =
            (std::mem::take(&mut self.reclaimed), std::mem::take(&mut self.inserted));
        let lost_capacity = self.room.capacity.saturating_sub(room.capacity);
        let kept_up = std::mem::take(&mut self.kept_up);
        self.room = room;
        let is_short = room.free < self.headroom.max(room.capacity / 16);
        if is_short {
            self.calm = 0;
        }
        if !self.is_on {
            // Pages also leave when a file is deleted, but then memory is not short.
            self.onset = if is_short { self.onset + reclaimed } else { 0 };
            if self.onset <= room.capacity / ONSET_SHARE {
                return 0;
            }
            self.start();
        } else if self.calm > CALM_CACHEFULS * room.capacity {
            (self.is_on, self.onset) = (false, 0);
            return 0;
        }
        self.adapt_headroom(if kept_up && is_short { reclaimed } else { 0 }, inserted);
        let most = (room.capacity / MAX_HEADROOM_SHARE).max(self.headroom);
        self.allowance = (self.allowance + inserted + lost_capacity).min(most);
        self.until_kernels_turn = self.until_kernels_turn.saturating_sub(inserted);
        if self.until_kernels_turn == 0 {
            if reclaimed == 0 && opaque > room.capacity / 4 {
                return 0;
            }
            self.kernels_turns =
                if opaque > room.capacity / 4 { self.kernels_turns + 1 } else { 0 };
            self.until_kernels_turn = (2 * room.capacity) << self.kernels_turns.min(5);
        }
        self.headroom.saturating_sub(room.free).min(self.allowance)
    }

    /// Records how many pages were dropped after the last update.
    pub fn note_dropped(&mut self, pages: u64) {
        if pages > 0 {
            self.calm = 0;
        }
        self.allowance = self.allowance.saturating_sub(pages);
        self.kept_up = self.room.free + pages >= self.headroom;
    }

    fn start(&mut self) {
        let affordable = self.room.capacity / FIRST_HEADROOM_SHARE;
        self.is_on = true;
        self.headroom = self.config.first_headroom.min(affordable).max(self.config.min_headroom);
        self.allowance = self.headroom;
        (self.kernels_turns, self.lowest_free) = (0, u64::MAX);
        self.until_kernels_turn = 2 * self.room.capacity;
    }

    /// Reclaim costs its pages once, and headroom costs its pages on every pass. So the headroom
    /// grows by only part of an overrun, and gives back part of what goes unused.
    fn adapt_headroom(&mut self, overrun: u64, inserted: u64) {
        self.headroom += overrun.min(self.headroom) / 4;
        self.lowest_free = if overrun > 0 { 0 } else { self.lowest_free.min(self.room.free) };
        self.window_pages += inserted;
        if self.window_pages > self.room.capacity / 4 {
            self.headroom -= self.lowest_free.min(self.headroom) / 4 + self.headroom / 32;
            (self.lowest_free, self.window_pages) = (u64::MAX, 0);
        }
        let most = self.room.capacity / MAX_HEADROOM_SHARE;
        self.headroom = self.headroom.min(most).max(self.config.min_headroom);
    }
}
