//! Whether advice for a cache buys time: the waiting that it spares, against the processor time that it
//! takes.

use std::time::Duration;

/// Advice stops once it is this many seconds behind. Of a lead, it keeps up to the second figure.
const MOST_LOST: f64 = 0.1;
const MOST_WON: f64 = 1.0;
/// Only choosing and dropping pages is timed. Following the readers, and the smaller pieces in which the
/// rest is read, cost up to as much again.
const COST_FACTOR: f64 = 2.0;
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
    balance: f64,
    /// The seconds spent and the pages spared, since advice was last ahead.
    behind: (f64, f64),
    stopped_until: Option<Duration>,
}

impl Payoff {
    /// Advice leaves the cache in other pieces than the kernel would, until about this many pages have
    /// been read without any.
    pub fn note_advice(&mut self, capacity: u64) {
        self.steered = capacity;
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

    /// Takes in what advice has taken since the last call, and the most reads that it can have spared.
    pub fn settle(&mut self, now: Duration, spent: Duration, spared: u64) {
        // Without a probe for stalls, there is no price.
        let Some(price) = (self.stalled > 0.0).then(|| self.stalled / self.read.max(1.0)) else {
            return;
        };
        if let Some(until) = self.stopped_until {
            if now >= until || price * self.behind.1 > self.behind.0 {
                (self.balance, self.behind, self.stopped_until) = Default::default();
            }
            return;
        }
        let (spent, spared) = (COST_FACTOR * spent.as_secs_f64(), spared as f64);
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
                payoff.note_advice(60_000);
            }
            payoff.note_reads(40_000, 0.04 * micros_for_page * if is_steered { 5.0 } else { 1.0 });
            payoff.settle(TICK * tick, Duration::from_millis(10), 20_000);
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
    fn advice_goes_on_where_stalls_are_unknown() {
        assert_eq!(advised(&mut Payoff::default(), 0, 0.0), 1000);
    }
}
