//! Whether advice for a cache buys time: the waiting that it spares, against the processor time that it
//! takes.
//!
//! Dropping pages is left out of that. Without advice the target would free them itself, in reclaim.

use std::mem::{replace, take};
use std::time::Duration;

use ampd_policies::advisor::Policy;

/// Advice stops once it is this many seconds behind. Of a lead, it keeps up to the second figure.
const MOST_LOST: f64 = 0.1;
const MOST_WON: f64 = 1.0;
/// Only choosing pages is timed. With following the readers and the wake-ups, a profile of a loop shows
/// about this many times as much.
const COST_FACTOR: f64 = 4.0;
/// Advice that has stopped is tried again after this long, or as soon as reads have become dear enough.
const RETRY: Duration = Duration::from_secs(60);
/// The price of a read follows about this many pages.
const RECENT_PAGES: f64 = 65_536.0;

#[derive(Default)]
pub struct Payoff {
    /// What the target has lately waited, in seconds, and for how many pages, without advice.
    stalled: f64,
    read: f64,
    /// How many more pages must be read before they count towards that.
    steered: u64,
    /// Since the last settling: the time spent on choosing pages, how many were chosen, and whether a
    /// rule has asked for advice.
    choosing: Duration,
    dropped: u64,
    has_rule: bool,
    /// The most reads that the advisor had saved by then.
    saved: i64,
    balance: f64,
    /// The seconds spent and the pages spared, since advice was last ahead.
    behind: (f64, f64),
    stopped_until: Option<Duration>,
}

impl Payoff {
    /// Advice leaves the cache in other pieces than the kernel would, until about `capacity` pages have
    /// been read without any.
    pub fn note_advice(&mut self, choosing: Duration, dropped: u64, capacity: u64) {
        (self.choosing, self.dropped) = (self.choosing + choosing, self.dropped + dropped);
        if dropped > 0 {
            self.steered = capacity;
        }
    }

    /// A rule is followed whatever it costs.
    pub fn note_rule(&mut self, rule: Option<Policy>) {
        if rule.is_some_and(|it| it != Policy::None) {
            self.has_rule = true;
            self.resume();
        }
    }

    pub fn note_reads(&mut self, pages: u64, seconds: f64) {
        if self.steered > 0 {
            self.steered = self.steered.saturating_sub(pages);
            return;
        }
        let kept = RECENT_PAGES / (RECENT_PAGES + pages as f64);
        (self.stalled, self.read) =
            (self.stalled * kept + seconds, self.read * kept + pages as f64);
    }

    /// Stops or resumes advice. `saved` is the most reads that it has saved so far.
    pub fn settle(&mut self, now: Duration, saved: i64) {
        let spent = COST_FACTOR * take(&mut self.choosing).as_secs_f64();
        // The baselines miss what is saved in readahead, so each drop counts as a read at least.
        let spared = (saved - replace(&mut self.saved, saved)).max(take(&mut self.dropped) as i64);
        let (spared, has_rule) = (spared as f64, take(&mut self.has_rule));
        // Without a probe for stalls, there is no price.
        if self.stalled == 0.0 || has_rule {
            return;
        }
        let price = self.stalled / self.read.max(1.0);
        if let Some(until) = self.stopped_until {
            if now >= until || price * self.behind.1 > self.behind.0 {
                self.resume();
            }
            return;
        }
        self.balance = (self.balance + price * spared - spent).min(MOST_WON);
        self.behind = if self.balance < 0.0 {
            (self.behind.0 + spent, self.behind.1 + spared)
        } else {
            (0.0, 0.0)
        };
        self.stopped_until = (self.balance < -MOST_LOST).then_some(now + RETRY);
    }

    pub fn is_loss(&self) -> bool {
        self.stopped_until.is_some()
    }

    fn resume(&mut self) {
        (self.balance, self.behind, self.stopped_until) = Default::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In how many of 1,000 tenths of a second there is advice, if it takes 1 µs for each page.
    fn advised(payoff: &mut Payoff, start: u32, micros_for_page: f64) -> usize {
        const TICK: Duration = Duration::from_millis(100);
        let is_advised = |&tick: &u32| {
            // Under advice, the reads that remain are dearer.
            let is_steered = tick > 0 && !payoff.is_loss();
            if is_steered {
                payoff.note_advice(Duration::from_millis(5), 20_000, 60_000);
            }
            payoff.note_reads(40_000, 0.04 * micros_for_page * if is_steered { 5.0 } else { 1.0 });
            payoff.settle(TICK * tick, 0);
            !payoff.is_loss()
        };
        (start..start + 1000).filter(is_advised).count()
    }

    #[test]
    fn advice_stops_where_a_read_costs_less_and_returns_when_the_disk_slows() {
        assert_eq!(advised(&mut Payoff::default(), 0, 1.5), 1000);
        let mut payoff = Payoff::default();
        assert!((10..30).contains(&advised(&mut payoff, 0, 0.3)));
        assert!(payoff.is_loss() && advised(&mut payoff, 1000, 50.0) >= 998);
    }

    #[test]
    fn a_rule_that_asks_for_advice_ends_a_pause_at_once() {
        let mut payoff = Payoff::default();
        advised(&mut payoff, 0, 0.3);
        payoff.note_rule(Some(Policy::None));
        assert!(payoff.is_loss());
        payoff.note_rule(Some(Policy::DropFirst));
        payoff.note_advice(Duration::from_secs(1), 1, 60_000);
        payoff.settle(Duration::from_secs(100), 0);
        assert!(!payoff.is_loss());
    }

    #[test]
    fn advice_goes_on_where_stalls_are_unknown() {
        assert_eq!(advised(&mut Payoff::default(), 0, 0.0), 1000);
    }
}
