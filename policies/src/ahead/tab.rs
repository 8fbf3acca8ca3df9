//! The time that has been waited in one place, and not yet spent on fetching.

/// An old wait says little of what is to come.
const HALF_LIFE_SECONDS: f64 = 30.0;

#[derive(Clone, Copy, Debug, Default)]
pub struct Tab {
    seconds: f64,
    as_of: f64,
}

impl Tab {
    /// Adds a wait, or takes off a cost, and returns the balance.
    pub fn add(&mut self, seconds: f64, now: f64) -> f64 {
        let faded = self.seconds * ((self.as_of - now) / HALF_LIFE_SECONDS).exp2();
        *self = Self { seconds: (faded + seconds).max(0.0), as_of: now };
        self.seconds
    }
}
