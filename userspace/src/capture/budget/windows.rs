//! Watching cached reads only now and then.
//!
//! Even an empty probe slows every read on the machine. While reads are so many that this passes the
//! budget, and the target neither misses nor shows anything new, the probe is attached for short
//! windows alone. What they see only adds to counts, since a detector needs every use of its pages.
//! The kernel's own count of the target's bytes says how much each window stands for.

use std::time::{Duration, Instant};

use ampd_policies::detect::{AmpDetector, Classifier};
use ampd_policies::{Access, ContextId, Map, Pattern, Reference};

use super::coverage::Coverage;
use super::spread::{NOTABLE_SHARE, Spread};
use crate::capture::{Decoder, Observation};
use crate::events::Event;

/// What the probe adds to a read.
const READ_COST: Duration = Duration::from_nanos(100);
/// A window is between these fractions of its period, and wider the more that counts are in doubt.
const DUTIES: [f64; 2] = [1.0 / 16.0, 1.0 / 2.0];
/// Each attachment interrupts every processor. So the period grows with the run, within these
/// bounds, once there have been this many windows to average over.
const PERIODS: [Duration; 2] = [Duration::from_millis(16), Duration::from_millis(480)];
const AMPLE_WINDOWS: u32 = 1600;
/// Reads are first counted whole for this long, so that a last gap, which no window follows, is a
/// small part of them. Where attaching is slow, a period is up to 100 ms.
const RIPE: Duration = Duration::from_secs(3);
/// The same for a mix of contexts, whose first windows are taken on trust.
const RIPE_MIX: Duration = Duration::from_secs(20);
/// How often the need for windows is judged. A whole interval must pass with no news.
const INTERVAL: Duration = Duration::from_millis(250);
/// Verdicts are refreshed after windows have gone on this many times as long as it took to reach them.
const REFRESH: u32 = 32;
/// A target whose reads fall between windows is watched whole for this long.
const BURSTY: Duration = Duration::from_secs(10);
/// A miss is likely to be followed by more, and the use of their pages must be seen.
const AFTER_MISS: Duration = Duration::from_secs(2);
/// With more processes than this, reading their counts would cost more than it saves.
const MAX_PROCESSES: usize = 64;

pub struct Windows {
    /// The share of one processor. None if every read must be seen.
    budget: Option<f64>,
    phase: Phase,
    /// When the phase began, or while whole, the last news. Then when to act next.
    since: Instant,
    due: Instant,
    /// The references of each context in this interval, and when that began.
    references: Map<ContextId, u64>,
    judged: (Instant, u64),
    spread: Spread,
    duty: f64,
    /// The number of the latest window, which is never zero.
    number: u8,
    has_news: bool,
    has_missed: bool,
    /// No window begins before this.
    whole_until: Instant,
    /// A context that a window has come upon, and until when to wait for its verdict.
    newcomer: Option<(ContextId, Instant)>,
    coverage: Coverage,
    last_bytes: u64,
    /// The time for which the probe has been detached.
    pub unwatched: Duration,
    random: fastrand::Rng,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Whole,
    /// With the time at which to refresh the verdicts.
    Open(Instant),
    Closed(Instant),
}

impl Windows {
    pub fn new(budget: Option<f64>) -> Self {
        let now = Instant::now();
        Self {
            budget,
            phase: Phase::Whole,
            since: now,
            due: now,
            references: Map::default(),
            judged: (now, 0),
            spread: Spread::default(),
            duty: DUTIES[0],
            number: 1,
            has_news: true,
            has_missed: false,
            whole_until: now,
            newcomer: None,
            coverage: Coverage::default(),
            last_bytes: 0,
            unwatched: Duration::ZERO,
            random: fastrand::Rng::new(),
        }
    }

    /// When [`Self::advance`] must next be called.
    pub fn due(&self) -> Option<Instant> {
        self.budget
            .map(|_| if self.phase == Phase::Whole { self.judged.0 + INTERVAL } else { self.due })
    }

    /// Gives a reference that a window saw the weight of all that it stands for.
    fn stretch(&mut self, reference: &mut Reference) {
        let factor = self.coverage.weight(self.duty);
        reference.weight = (f64::from(reference.weight) * factor + self.random.f64()) as u32;
    }

    /// Takes in an observation, and scales it up if it came through a window.
    pub fn observe(&mut self, observation: &mut Observation, verdicts: &Classifier) {
        let mut window = None;
        if let Observation::Windowed(mut reference, number) = *observation {
            window = Some(number);
            self.stretch(&mut reference);
            if verdicts.context(reference.context).is_none() {
                (self.newcomer, self.has_news) =
                    (Some((reference.context, Instant::now() + BURSTY)), true);
            }
            *observation = Observation::Event(Event::Glimpse(reference));
        }
        match observation {
            Observation::Event(Event::Reference(reference) | Event::Glimpse(reference))
            | Observation::Begun(reference)
                if reference.access == Access::Read =>
            {
                *self.references.entry(reference.context).or_default() +=
                    u64::from(reference.weight);
                self.spread.count(reference.context, reference.weight.into(), window);
            }
            Observation::Event(Event::Counted { tally, .. }) if tally.pages_read > 0 => {
                (self.has_news, self.has_missed) = (true, true)
            }
            Observation::Event(Event::Context { .. } | Event::Process { .. } | Event::Exit(_)) => {
                self.has_news = true
            }
            _ => {}
        }
    }

    /// Attaches or detaches the probe, if it is time to.
    pub fn advance(&mut self, decoder: &mut Decoder, verdicts: &Classifier) -> std::io::Result<()> {
        let now = Instant::now();
        let is_wanted = (now >= self.judged.0 + INTERVAL).then(|| self.judge(decoder, verdicts));
        let must_see_all = self.has_news
            || self.spread.strain > 1.0
            || decoder.steering().is_following()
            || is_wanted == Some(false);
        let next = match self.phase {
            Phase::Whole if is_wanted == Some(true) && now >= self.whole_until && !must_see_all => {
                self.coverage = Coverage::default();
                Phase::Closed(now + (now - self.since).min(BURSTY) * REFRESH)
            }
            Phase::Whole => return Ok(()),
            _ if now < self.due && !must_see_all => return Ok(()),
            Phase::Open(refresh) if now < refresh && !must_see_all => Phase::Closed(refresh),
            Phase::Open(_) => Phase::Whole,
            Phase::Closed(refresh) if !must_see_all => Phase::Open(refresh),
            Phase::Closed(_) => Phase::Whole,
        };
        self.enter(next, decoder)
    }

    fn enter(&mut self, mut next: Phase, decoder: &mut Decoder) -> std::io::Result<()> {
        // If this fails, it is tried again then.
        self.due = Instant::now() + INTERVAL;
        decoder.steering().reads.set(!matches!(next, Phase::Closed(_)))?;
        let (now, bytes) = (Instant::now(), bytes_read_by(decoder));
        let read = bytes.saturating_sub(std::mem::replace(&mut self.last_bytes, bytes));
        let period = (self.unwatched / AMPLE_WINDOWS).clamp(PERIODS[0], PERIODS[1]);
        // At random, so as not to keep step with a target that has a period of its own.
        self.due = now
            + match next {
                Phase::Whole => Duration::ZERO,
                // By the gap as it was: the kernel may have made us wait for an RCU grace period.
                Phase::Open(_) => (now - self.since).mul_f64(self.duty / (1.0 - self.duty)),
                Phase::Closed(_) => {
                    period.mul_f64((1.0 - self.duty) * (0.75 + self.random.f64() / 2.0))
                }
            };
        match self.phase {
            Phase::Whole => {}
            Phase::Open(_) => {
                self.coverage.end_window(read, self.duty);
                // A window that was cut short says nothing of bursts.
                if next != Phase::Whole && self.coverage.misses_bursts() {
                    (next, self.whole_until) = (Phase::Whole, now + BURSTY);
                    decoder.steering().reads.set(true)?;
                }
            }
            Phase::Closed(_) => {
                self.coverage.end_gap(read);
                self.unwatched += now - self.since;
            }
        }
        if let Phase::Closed(_) = next {
            self.number = self.number % u8::MAX + 1;
        }
        decoder.steering().set_window(if next == Phase::Whole { 0 } else { self.number });
        (self.phase, self.since) = (next, now);
        Ok(())
    }

    /// Ends an interval, and says whether it calls for windows.
    fn judge(&mut self, decoder: &mut Decoder, verdicts: &Classifier) -> bool {
        let (now, reads) = (Instant::now(), decoder.steering().counters().reads);
        let (then, before) = std::mem::replace(&mut self.judged, (now, reads));
        let is_whole = self.phase == Phase::Whole;
        let cost = READ_COST.as_secs_f64() * reads.saturating_sub(before) as f64;
        let is_costly =
            self.budget.is_some_and(|share| !is_whole || cost > share * (now - then).as_secs_f64());

        let (recent, notable) = self.take_references();
        let is_mixed = notable.len() > 1;
        let ripe = if is_mixed { RIPE_MIX } else { RIPE };
        let enough = recent as f64 * ripe.div_duration_f64(now - then);
        let is_ripe = !is_whole || self.spread.total as f64 >= enough;
        let is_known =
            notable.iter().all(|&id| verdicts.context(id).is_some_and(AmpDetector::is_settled));
        self.fit_duty(is_mixed);

        let is_quiet = !self.take_news(verdicts, now);
        if is_whole && !(is_quiet && is_costly) {
            self.since = now;
        }
        is_costly
            && is_known
            && is_ripe
            && is_quiet
            && decoder.steering().reads.is_usable()
            && decoder.pids().count() <= MAX_PROCESSES
    }

    /// The interval's references, and the contexts that made a notable share of them.
    fn take_references(&mut self) -> (u64, Vec<ContextId>) {
        let all = self.references.values().sum::<u64>();
        let notable = self.references.drain().filter(|&(_, count)| count > all / NOTABLE_SHARE);
        (all, notable.map(|(id, _)| id).collect())
    }

    fn fit_duty(&mut self, is_mixed: bool) {
        self.spread.review();
        self.duty = match self.phase {
            Phase::Whole if is_mixed => self.duty.max(DUTIES[1] / 2.0),
            Phase::Whole => DUTIES[0],
            _ => (self.duty * (0.7 + self.spread.strain / 2.0)).clamp(DUTIES[0], DUTIES[1]),
        };
    }

    /// Whether the interval had news, or a newcomer still awaits its verdict.
    fn take_news(&mut self, verdicts: &Classifier, now: Instant) -> bool {
        if std::mem::take(&mut self.has_missed) {
            self.whole_until = self.whole_until.max(now + AFTER_MISS);
        }
        let is_judged =
            |id| verdicts.context(id).is_some_and(|it| it.pattern() != Pattern::Unknown);
        self.newcomer.take_if(|&mut (id, until)| is_judged(id) || now > until);
        std::mem::take(&mut self.has_news) || self.newcomer.is_some()
    }
}

/// By `read` and its like, from files or not.
fn bytes_read_by(decoder: &Decoder) -> u64 {
    let of = |pid: u32| {
        let counts = std::fs::read_to_string(format!("/proc/{pid}/io")).ok()?;
        counts.lines().find_map(|line| line.strip_prefix("rchar: "))?.parse::<u64>().ok()
    };
    decoder.pids().filter_map(of).sum()
}
