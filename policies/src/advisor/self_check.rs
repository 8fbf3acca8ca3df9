//! Withdrawing advice that reads more than the kernel alone would.

/// Advice is withdrawn once it has lost this fraction of the cache. Losses come first: a loop pays
/// for its newest pages a pass before its oldest pay back. At a twelfth, DuckDB never got that far.
const LOSS_SHARE: i64 = 3;

#[derive(Debug, Default)]
pub struct SelfCheck {
    /// Gains less losses, in pages. Only a cacheful of gains is remembered.
    balance: i64,
    withdrawn_until: u64,
    /// Withdrawals since advice was last that far ahead. Each doubles the length of the next.
    withdrawals: u32,
}

impl SelfCheck {
    /// Takes in one sampled page's gain or loss, which stands for `pages`.
    pub fn note(&mut self, pages: i64, now: u64, capacity: u64) {
        if self.is_withdrawn(now) {
            return;
        }
        self.balance = (self.balance + pages).min(capacity as i64);
        if self.balance == capacity as i64 {
            self.withdrawals = 0;
        } else if self.balance < -(capacity as i64) / LOSS_SHARE {
            self.withdrawn_until = now.saturating_add(capacity << self.withdrawals.min(10));
            (self.balance, self.withdrawals) = (0, self.withdrawals + 1);
        }
    }

    pub fn is_withdrawn(&self, now: u64) -> bool {
        now < self.withdrawn_until
    }
}
