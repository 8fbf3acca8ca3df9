//! Whether advice still has a reason, and whether it is paying.
//!
//! Advice is a bet: it drops new pages to keep old ones, because the old have been coming back.
//! Both questions are answered from [`super::baselines`], which advice has no part in.

use super::NOTABLE_SHARE;
use super::baselines::{Gain, cautious};

/// With fewer than this fraction of re-reads among its misses, the target has moved on. Shares of
/// misses also follow at least this many samples.
const LEAST_REREAD_SHARE: f32 = 8.0;
/// Losses come first: a loop pays for its newest pages a pass before its oldest pay back. So advice
/// may lose this fraction of all that has been read, and this fraction of the cache at a stretch.
const LOSS_SHARE_OF_READS: u64 = 16;
const LOSS_SHARE_OF_CACHE: u64 = 3;
/// After a loss, advice starts again only once it could afford to lose this fraction of the cache.
const RESTART_SHARE: u64 = 8;

#[derive(Debug, Default)]
pub struct SelfCheck {
    /// The share of recent misses that are of pages used too long ago for LRU to hold.
    reread_share: f32,
    /// How much of the loop's period the present stretch of re-reading has yet to cover.
    uncovered: u64,
    /// The longest pause that such a stretch has left in its period, and until when one may last.
    usual_pause: u64,
    paused_until: u64,
    /// The share by which the real cache's outnumber LRU's.
    excess_share: f32,
    /// Gains less losses: in all, and since the last withdrawal. Of the second, only a cacheful of
    /// gains is remembered.
    pub total: Gain,
    recent: Gain,
}

/// Why a page was missing, from the real cache or from LRU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Miss {
    /// It was last used this long ago, which is too long for LRU to hold it.
    Reread(u64),
    /// The same, but the real cache held it.
    Spared(u64),
    /// LRU holds it.
    Needless,
    /// It is no sign that old pages are about to be wanted.
    Other,
}

/// How advice is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Losing,
    Undecided,
    /// It is ahead by as much as is remembered.
    Winning,
}

/// How long one context's advice is withdrawn.
#[derive(Debug, Default)]
pub struct Withdrawal {
    until: u64,
    /// How many there have been since it was last winning. Each doubles the length of the next.
    count: u32,
}

impl Withdrawal {
    /// Returns whether one has begun.
    pub fn follow(&mut self, standing: Standing, now: u64, capacity: u64) -> bool {
        let begins = standing == Standing::Losing && !self.holds(now);
        if begins {
            self.until = now.saturating_add(capacity << self.count.min(10));
            self.count += 1;
        } else if standing == Standing::Winning {
            self.count = 0;
        }
        begins
    }

    pub fn holds(&self, now: u64) -> bool {
        now < self.until
    }
}

impl SelfCheck {
    /// Takes in a miss that stands for `pages`.
    pub fn note_miss(&mut self, miss: Miss, pages: u64, now: u64, capacity: u64) {
        let weight = (pages * NOTABLE_SHARE) as f32 / capacity.max(1) as f32;
        let weight = weight.min(1.0 / LEAST_REREAD_SHARE);
        let wait = match miss {
            Miss::Reread(wait) | Miss::Spared(wait) => Some(wait),
            Miss::Needless | Miss::Other => None,
        };
        let had_rereads = self.has_rereads();
        self.reread_share += (f32::from(wait.is_some()) - self.reread_share) * weight;
        self.uncovered = self.uncovered.saturating_sub(pages);
        match (had_rereads, self.has_rereads()) {
            (false, true) => self.uncovered = wait.unwrap_or(0),
            (true, false) => {
                self.usual_pause = self.usual_pause.max(self.uncovered).min(capacity);
                self.paused_until = now + self.usual_pause;
            }
            _ => {}
        }
        // A bet must end at once, but any cache makes a few needless misses in a row.
        let excess = f32::from(miss == Miss::Needless) - f32::from(matches!(miss, Miss::Spared(_)));
        self.excess_share += (excess - self.excess_share) * weight / 4.0;
        if self.misses_needlessly() {
            (self.uncovered, self.usual_pause, self.paused_until) = (0, 0, 0);
        }
    }

    /// Whether keeping old pages would spare reads just now. It would not while the target reads new
    /// data, beyond the part of a loop's period that has gone to that before, nor while it misses what
    /// we dropped.
    pub fn is_rereading(&self, now: u64) -> bool {
        self.has_rereads() || now < self.paused_until
    }

    fn has_rereads(&self) -> bool {
        self.reread_share * LEAST_REREAD_SHARE > 1.0
    }

    /// Whether LRU has lately done much better than the real cache.
    pub fn misses_needlessly(&self) -> bool {
        self.excess_share > 0.25
    }

    pub fn note_gain(&mut self, gain: Gain, now: u64, capacity: u64) -> Standing {
        self.total = self.total + gain;
        self.recent = (self.recent + gain).map(|pages| pages.min(capacity as i64));
        let is_too_long = cautious(self.recent) < -((capacity / LOSS_SHARE_OF_CACHE) as i64);
        if is_too_long || (cautious(gain) < 0 && self.affordable(now) < 0) {
            self.recent = Gain::default();
            Standing::Losing
        } else if cautious(self.recent) == capacity as i64 {
            Standing::Winning
        } else {
            Standing::Undecided
        }
    }

    /// Whether a new bet would have room to prove itself.
    pub fn may_start(&self, now: u64, capacity: u64) -> bool {
        cautious(self.total) >= -((capacity / NOTABLE_SHARE) as i64)
            || self.affordable(now) >= (capacity / RESTART_SHARE) as i64
    }

    /// How many more pages may be lost.
    fn affordable(&self, now: u64) -> i64 {
        cautious(self.total) + (now / LOSS_SHARE_OF_READS) as i64
    }
}
