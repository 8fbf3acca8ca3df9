//! How far to stay ahead while memory is short, by how much of what was fetched has been used.
//!
//! With memory to spare, a page that was fetched too early is still there when it is wanted.

/// It is judged on this many pages at a time, or after this long.
const JUDGED_PAGES: u64 = 2048;
const RETRY_SECONDS: f64 = 5.0;
/// The distance halves below the first share of pages used, and doubles above the second.
const USED_SHARES: [f64; 2] = [0.8, 0.92];
const MAX_HALVINGS: u32 = 8;

#[derive(Default)]
pub struct Trust {
    pub halvings: u32,
    /// The counts at the last judgement, and its time.
    judged: (u64, u64, f64),
}

impl Trust {
    /// Takes in the pages that have been fetched and used so far.
    pub fn review(&mut self, fetched: u64, used: u64, is_short: bool, now: f64) {
        let (fetched_before, used_before, at) = self.judged;
        let pages = fetched.saturating_sub(fetched_before);
        let share = used.saturating_sub(used_before) as f64 / pages as f64;
        self.halvings = match share {
            _ if !is_short => 0,
            _ if pages < JUDGED_PAGES && now < at + RETRY_SECONDS => return,
            _ if pages < JUDGED_PAGES || share > USED_SHARES[1] => self.halvings.saturating_sub(1),
            _ if share < USED_SHARES[0] => (self.halvings + 1).min(MAX_HALVINGS),
            _ => self.halvings,
        };
        self.judged = (fetched, used, now);
    }
}
