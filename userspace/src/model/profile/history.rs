//! The totals of the last few minutes.

use std::collections::VecDeque;
use std::time::Duration;

use super::tally::Tally;

const CAPACITY: usize = 240;

/// The totals at one time.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Moment {
    pub time: Duration,
    pub tally: Tally,
    pub pages_saved: i64,
}

/// What happened each second, on average, between two times.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Interval {
    pub rate: Tally,
    pub pages_saved: i64,
}

/// The last four minutes by the second.
#[derive(Clone, Debug, smart_default::SmartDefault)]
pub struct History {
    #[default([Moment::default()].into())]
    recent: VecDeque<Moment>,
}

impl History {
    pub(super) fn push(&mut self, moment: Moment) {
        if self.recent.len() > CAPACITY {
            self.recent.pop_front();
        }
        self.recent.push_back(moment);
    }

    /// The last four minutes, oldest first.
    pub fn recent(&self) -> impl DoubleEndedIterator<Item = Interval> {
        self.recent.iter().zip(self.recent.iter().skip(1)).map(|(from, to)| between(from, to))
    }
}

fn between(from: &Moment, to: &Moment) -> Interval {
    let length = to.time.saturating_sub(from.time);
    let saved = to.pages_saved.saturating_sub(from.pages_saved) as f64;
    Interval {
        rate: (to.tally - from.tally).per_second(length),
        pages_saved: (saved / length.as_secs_f64().max(1e-3)) as i64,
    }
}
