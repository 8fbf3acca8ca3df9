//! The modelled kernel with the advisor beside it, as the daemon would run it.

use std::collections::VecDeque;

use super::{Change, Kernel};
use crate::advisor::{Advice, Advisor, Config, Input, Policy, Room, User};
use crate::detect::Classifier;
use crate::{PageRange, Reference, Sampling};

/// How promptly the daemon works. Time is counted in pages referenced.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pace {
    /// The time between requests for advice.
    pub interval: u64,
    /// The time until advice takes effect.
    pub delay: u64,
    /// The time that makes a second.
    pub second: u64,
    /// The sample of references that is sent while no advice needs them all.
    pub sampling: Sampling,
}

impl Pace {
    /// A daemon that is woken for each mebibyte, and takes as long again to act.
    pub fn live() -> Self {
        Self { interval: 256, delay: 256, second: 1 << 17, sampling: Sampling::EXACT }
    }

    /// One that acts after every reference, at once.
    pub fn instant() -> Self {
        Self { second: 1000, ..Self::default() }
    }

    /// One that only watches.
    pub fn never() -> Self {
        Self { interval: u64::MAX, ..Self::instant() }
    }
}

/// What a test may watch. The changes that follow a piece of advice are its doing.
#[derive(Clone, Copy, Debug)]
pub enum Happening {
    /// Pages came or went.
    Changed(Change),
    /// Advice arrived.
    Advised(Advice),
}

/// A kernel under advice.
#[derive(Default)]
pub struct Advised {
    /// The kernel.
    pub kernel: Kernel,
    /// The advisor.
    pub advisor: Advisor,
    /// The seconds that have passed, besides those that references take.
    pub idle_seconds: u32,
    /// How many pages have been referenced.
    time: u64,
    pace: Pace,
    verdicts: Classifier,
    /// Advice on its way, and when it arrives.
    pending: VecDeque<(u64, Advice)>,
    last_advised: u64,
    unsampled: u32,
    /// The mapped pages used in a row since the latest fault.
    walked: PageRange,
}

impl Advised {
    /// An advisor that knows nothing, beside `kernel`.
    pub fn new(kernel: Kernel, config: Config, pace: Pace) -> Self {
        Self { kernel, advisor: Advisor::new(config), pace, ..Self::default() }
    }

    /// Serves a reference, under the policy that a rule fixes for it.
    pub fn access(
        &mut self,
        reference: &Reference,
        rule: Option<Policy>,
        mut watch: impl FnMut(Happening),
    ) {
        let is_seen = self.kernel.access(reference);
        self.kernel.changes.iter().copied().map(Happening::Changed).for_each(&mut watch);
        self.report_changes(Some(User { context: reference.context, rule }));
        // As the probes do, credit a fault with the walk that led up to it from the one before.
        let (walked, mut range) = (std::mem::take(&mut self.walked), reference.range);
        if (walked.file, walked.end()) == (range.file, range.first) && walked.pages < 512 {
            range = PageRange { pages: walked.pages.saturating_add(range.pages), ..walked };
        }
        match is_seen {
            true => self.report(&Reference { range, ..*reference }, rule),
            false => self.walked = range,
        }
        self.time += u64::from(reference.range.pages);
        if self.time - self.last_advised >= self.pace.interval {
            self.last_advised = self.time;
            self.ask_for_advice();
        }
        while let Some((_, advice)) = self.pending.pop_front_if(|(due, _)| *due <= self.time) {
            self.kernel.drop_pages(advice.range());
            watch(Happening::Advised(advice));
            self.kernel.changes.iter().copied().map(Happening::Changed).for_each(&mut watch);
            self.report_changes(None);
        }
    }

    fn report(&mut self, reference: &Reference, rule: Option<Policy>) {
        let sampling = self.pace.sampling;
        self.unsampled += reference.range.pages;
        let is_sampled = sampling.pages(reference.range).next().is_some();
        let weight = if is_sampled { std::mem::take(&mut self.unsampled) } else { 0 };
        let reference = Reference { sampling, weight, ..*reference };
        if is_sampled {
            self.verdicts.observe(&reference);
        }
        if is_sampled || self.advisor.needs_every_reference() {
            self.advisor.take(&Input::of_reference(reference, rule, &self.verdicts));
        }
    }

    fn report_changes(&mut self, by: Option<User>) {
        let mut changes = std::mem::take(&mut self.kernel.changes);
        // As the probes do, join neighbouring insertions. Evictions keep their place before them.
        let mut run: Option<(PageRange, u8)> = None;
        for change in changes.drain(..) {
            match (change, &mut run) {
                (Change::Inserted(next, order), Some((range, known)))
                    if (next.file, next.first, order) == (range.file, range.end(), *known)
                        && range.pages < 64 =>
                {
                    range.pages += next.pages
                }
                (Change::Inserted(next, order), _) => {
                    self.report_run(run.replace((next, order)), by)
                }
                (Change::Evicted(gone), _) => {
                    self.report_run(run.take_if(|(range, _)| range.overlaps(gone)), by);
                    self.advisor.take(&Input::Evicted(gone));
                }
            }
        }
        self.report_run(run, by);
        self.kernel.changes = changes;
    }

    fn report_run(&mut self, run: Option<(PageRange, u8)>, by: Option<User>) {
        let Some((range, order)) = run else { return };
        self.advisor.take(&Input::Inserted { range, order, by });
        by.map(|by| self.advisor.take(&Input::ReadFromDisk { pages: range.pages, by }));
    }

    fn ask_for_advice(&mut self) {
        let leaving: u64 =
            self.pending.iter().map(|(_, advice)| u64::from(advice.range().pages)).sum();
        let capacity = self.kernel.capacity;
        let free = capacity.saturating_sub(self.kernel.resident()) + leaving;
        let seconds = self.idle_seconds + (self.time / self.pace.second) as u32;
        let advice = self.advisor.take(&Input::Room(Room { capacity, free, seconds }));
        self.pending.extend(advice.into_iter().map(|advice| (self.time + self.pace.delay, advice)));
    }
}
