//! When the engine's chores are due, by the time since the start.

use std::time::Duration;

/// Ticks come at the first interval while records arrive, and else at the second.
const BUSY_TICK: Duration = Duration::from_millis(100);
const IDLE_TICK: Duration = Duration::from_millis(900);
/// While records arrive, dead processes are looked for only this often: their own may be among them.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// How soon a cgroup's removal, or its naming by the kubelet, is noticed.
const REVIEW_INTERVAL: Duration = Duration::from_secs(2);
const STATUS_INTERVAL: Duration = Duration::from_millis(450);
/// Open files are looked at after this long, and then at intervals that double up to the second.
const SURVEY_INTERVALS: [Duration; 2] = [Duration::from_millis(20), Duration::from_secs(30)];

#[derive(Default)]
pub struct Schedule {
    /// Whether records have come since the last tick.
    pub is_busy: bool,
    /// Ticks for which to look for processes whose end was among lost events.
    pub reaping: u8,
    ticks: usize,
    sweeps: usize,
    last_tick: Duration,
    last_sweep: Duration,
    last_review: Duration,
    last_status: Duration,
    last_survey: Duration,
}

/// The chores of one tick. The numbers say whose turn it is.
#[derive(Debug, Default, PartialEq)]
pub struct Chores {
    /// None if the target has been idle.
    pub turn: Option<usize>,
    pub sweep: Option<usize>,
    /// Whether to look at every process, if dead ones are to be looked for.
    pub reap: Option<bool>,
    pub review: bool,
    pub status: bool,
    pub survey: bool,
}

impl Schedule {
    pub fn until_tick(&self, now: Duration) -> Duration {
        let interval =
            if self.is_busy || self.reaping > 0 || self.ticks == 0 { BUSY_TICK } else { IDLE_TICK };
        (self.last_tick + interval).saturating_sub(now)
    }

    pub fn tick(&mut self, now: Duration) -> Chores {
        let is_due = |last: &mut Duration, interval| {
            let is_due = now >= *last + interval;
            *last = if is_due { now } else { *last };
            is_due
        };
        let (was_busy, sweeps) =
            (std::mem::take(&mut self.is_busy), is_due(&mut self.last_sweep, SWEEP_INTERVAL));
        let reap = (!was_busy || sweeps).then_some(self.reaping > 0);
        let survey_interval = self.last_survey.clamp(SURVEY_INTERVALS[0], SURVEY_INTERVALS[1]);
        self.reaping = self.reaping.saturating_sub(reap.is_some().into());
        (self.last_tick, self.ticks, self.sweeps) =
            (now, self.ticks + 1, self.sweeps + usize::from(sweeps));
        Chores {
            turn: was_busy.then_some(self.ticks),
            sweep: sweeps.then_some(self.sweeps),
            reap,
            review: is_due(&mut self.last_review, REVIEW_INTERVAL),
            status: is_due(&mut self.last_status, STATUS_INTERVAL),
            survey: is_due(&mut self.last_survey, survey_interval),
        }
    }
}

#[test]
fn after_a_loss_every_process_is_checked_twice_but_not_while_its_records_may_be_coming() {
    let mut schedule = Schedule { is_busy: true, reaping: 2, ..Schedule::default() };
    let reaps = [1, 2, 3, 4].map(|tick| schedule.tick(BUSY_TICK * tick).reap);
    assert_eq!(reaps, [None, Some(true), Some(true), Some(false)]);
    assert_eq!(schedule.until_tick(BUSY_TICK * 4), IDLE_TICK);
}
