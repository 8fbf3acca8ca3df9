//! How far windows may have put each context's count off.
//!
//! A window stands for the gap around it. If a context's share swings from one window to the next,
//! each is a lottery. If it only steps now and then, the error is that of timing each step.

use ampd_policies::{ContextId, Map};

/// The standard error that a count may have, so that it is nearly always within 5%.
const MOST_ERROR: f64 = 0.02;
/// A context matters from this fraction of all references.
pub const NOTABLE_SHARE: u64 = 100;
/// With this many contexts, those that do not matter are forgotten.
const MAX_CONTEXTS: usize = 1024;

#[derive(Default)]
struct Count {
    total: u64,
    in_window: u64,
    /// Its share of the last window, and how that differed from the one before.
    share: f64,
    step: f64,
    variance: f64,
}

#[derive(Default)]
pub struct Spread {
    counts: Map<ContextId, Count>,
    pub total: u64,
    /// The number of the latest window, and the references that it stands for.
    window: u8,
    in_window: u64,
    /// The worst standard error, as a fraction of what is allowed.
    pub strain: f64,
}

impl Spread {
    /// Takes in references, with the number of their window if they came through one.
    pub fn count(&mut self, context: ContextId, references: u64, window: Option<u8>) {
        if window.is_some_and(|number| std::mem::replace(&mut self.window, number) != number) {
            self.end_window();
        }
        if self.counts.len() >= MAX_CONTEXTS {
            self.counts.retain(|_, count| count.total > self.total / NOTABLE_SHARE);
        }
        let (count, in_window) =
            (self.counts.entry(context).or_default(), window.map_or(0, |_| references));
        (count.total, count.in_window) = (count.total + references, count.in_window + in_window);
        (self.total, self.in_window) = (self.total + references, self.in_window + in_window);
    }

    /// Brings `strain` up to date. Counts that are made with no windows narrow the error.
    pub fn review(&mut self) {
        let notable = self.counts.values().filter(|it| it.total > self.total / NOTABLE_SHARE);
        self.strain =
            notable.map(|it| it.variance.sqrt() / it.total as f64).fold(0.0, f64::max) / MOST_ERROR;
    }

    fn end_window(&mut self) {
        let all = std::mem::take(&mut self.in_window) as f64;
        for count in self.counts.values_mut().filter(|_| all > 0.0) {
            let share = std::mem::take(&mut count.in_window) as f64 / all;
            let step = share - std::mem::replace(&mut count.share, share);
            let swing = (-step * std::mem::replace(&mut count.step, step)).max(0.0);
            count.variance += (swing + step * step / 12.0) * all * all;
        }
        self.review();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After 200 windows' worth of whole counts, 400 windows that each see one of two contexts.
    fn is_too_wide(mut context: impl FnMut(u32) -> bool) -> bool {
        let mut spread = Spread::default();
        [0, 1].into_iter().for_each(|id| spread.count(ContextId(id), 100_000, None));
        (1..=400).for_each(|it| spread.count(ContextId(context(it).into()), 1000, Some(it as u8)));
        spread.strain > 1.0
    }

    #[test]
    fn long_phases_can_be_sampled_and_a_lottery_cannot() {
        let mut random = fastrand::Rng::with_seed(1);
        assert!(!is_too_wide(|window| window % 20 < 8));
        assert!(is_too_wide(|_| random.bool()));
    }
}
