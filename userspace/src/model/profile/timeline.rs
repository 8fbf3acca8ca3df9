//! When the target stalled and read, and who stalled then. A longer run is kept more coarsely.

use std::time::Duration;

use ampd_policies::{ContextId, Map};
use itertools::Itertools;

use super::stalls::ByCause;
use super::tally::Tally;
use crate::events::Cause;

const MAX_SPANS: usize = 240;
const FIRST_STEP: Duration = Duration::from_millis(100);
/// How many contexts a span lists, and how many it follows while it lasts.
const LISTED: usize = 16;
const FOLLOWED: usize = 4096;

/// What happened since the end of the one before.
#[derive(Clone, Debug, Default)]
pub struct Span {
    pub end: Duration,
    pub tally: Tally,
    pub stalls: ByCause,
    /// The estimate for the whole run up to its end.
    pub pages_saved: i64,
    /// Those that stalled longest, with their microseconds.
    pub contexts: Vec<(ContextId, u64)>,
}

#[derive(Clone, Debug, Default)]
pub struct Timeline {
    closed: Vec<Span>,
    open: Span,
    stalled: Map<ContextId, u64>,
    step: Duration,
}

impl Timeline {
    pub fn count(&mut self, context: ContextId, tally: Tally, cause: Cause) {
        self.open.tally += tally;
        self.open.stalls.add(cause, tally.micros_stalled);
        if tally.micros_stalled > 0 {
            if self.stalled.len() >= FOLLOWED {
                self.stalled = longest(&self.stalled, FOLLOWED / 2).collect();
            }
            let micros = self.stalled.entry(context).or_default();
            *micros = micros.saturating_add(tally.micros_stalled);
        }
    }

    /// The events that follow took place before `time`.
    pub fn advance(&mut self, time: Duration, pages_saved: i64) {
        let start = self.closed.last().map_or(Duration::ZERO, |it| it.end);
        self.open.pages_saved = pages_saved;
        if time > self.open.end && self.open.end - start >= FIRST_STEP.max(self.step) {
            self.closed.push(self.latest());
            (self.open, self.stalled) = (Span { pages_saved, ..Span::default() }, Map::default());
        }
        self.open.end = time;
        if self.closed.len() == MAX_SPANS {
            self.closed =
                self.closed.drain(..).tuples().map(|(first, second)| first.then(second)).collect();
            self.step = time / (MAX_SPANS as u32 / 2);
        }
    }

    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.closed.iter().cloned().chain([self.latest()])
    }

    fn latest(&self) -> Span {
        Span { contexts: longest(&self.stalled, LISTED).collect(), ..self.open.clone() }
    }
}

impl Span {
    fn then(self, mut next: Self) -> Self {
        next.tally += self.tally;
        next.stalls += self.stalls;
        let both = self.contexts.iter().chain(&next.contexts).copied().into_grouping_map();
        let both = Map::from_iter(both.reduce(|sum, _, micros| sum.saturating_add(micros)));
        Self { contexts: longest(&both, LISTED).collect(), ..next }
    }
}

fn longest(stalled: &Map<ContextId, u64>, most: usize) -> impl Iterator<Item = (ContextId, u64)> {
    stalled
        .iter()
        .map(|(&id, &micros)| (id, micros))
        .k_largest_by_key(most, |&(id, micros)| (micros, id))
}

#[test]
fn weeks_fit_in_a_few_spans_that_add_up_and_say_who_stalled_when() {
    let (mut timeline, minutes) = (Timeline::default(), 30_000);
    for minute in 1..=minutes {
        timeline.advance(Duration::from_secs(60 * minute), 0);
        let tally = Tally { micros_stalled: 5, ..Tally::default() };
        timeline.count(ContextId(minute / 20_000), tally, Cause::Sync);
    }
    let spans = Vec::from_iter(timeline.spans());
    assert!((MAX_SPANS / 2..=MAX_SPANS).contains(&spans.len()));
    assert_eq!(spans.iter().map(|it| it.tally.micros_stalled).sum::<u64>(), 5 * minutes);
    let lengths = spans.iter().tuple_windows().map(|(first, next)| next.end - first.end);
    assert!(lengths.max() < Some(Duration::from_secs(60 * minutes / 50)));
    assert_eq!(
        [0, spans.len() - 1].map(|at| spans[at].contexts[0].0),
        [ContextId(0), ContextId(1)]
    );
}
