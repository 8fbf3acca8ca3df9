//! How much waiting the pages that were read ahead have spared.
//!
//! Each context is priced by what it waited for a page before it had help. The saving is what the
//! fetched pages would have cost at that price, less what it waited beyond the price of its own misses.

use ampd_policies::{ContextId, Map};

use crate::events::Tally;
use crate::model::profile::Profile;

const MAX_CONTEXTS: usize = 4096;
/// The price follows about this many misses. A stream's first are smaller than the rest.
const MISSES: f64 = 4.0;

#[derive(Clone, Copy, Default)]
struct Account {
    /// Recent means, from before it had help.
    micros: f64,
    pages: f64,
    /// The most that a page can cost, once the kernel has been seen to read ahead in full for it.
    most: Option<f64>,
    later: Tally,
}

#[derive(Default)]
pub struct Savings(Map<ContextId, Account>);

impl Savings {
    /// `readahead` is the kernel's, in pages, and `latency` in seconds.
    pub fn note(
        &mut self,
        context: ContextId,
        tally: Tally,
        is_helped: bool,
        (readahead, latency): (u64, f64),
    ) {
        if self.0.len() >= MAX_CONTEXTS && !self.0.contains_key(&context) {
            return;
        }
        let account = self.0.entry(context).or_default();
        if tally.pages_read >= readahead.max(1) && latency > 0.0 {
            // The kernel keeps two windows on their way.
            account.most = Some(latency * 1e6 / (2 * readahead.max(1)) as f64);
        }
        if is_helped {
            account.later += tally;
        } else {
            account.micros += (tally.micros_stalled as f64 - account.micros) / MISSES;
            account.pages += (tally.pages_read as f64 - account.pages) / MISSES;
        }
    }

    pub fn micros(&self, profile: &Profile) -> i64 {
        let claimed = |id: &ContextId| profile.prefetched_for(*id) as f64;
        // The contexts' shares are rougher than the whole, and err on the high side.
        let scale =
            (profile.prefetches_used() as f64 / self.0.keys().map(claimed).sum::<f64>()).min(1.0);
        // A context that had help from its start has no price, and counts for nothing.
        let saved = self.0.iter().filter(|(_, it)| it.pages > 0.0).map(|(id, account)| {
            let price = (account.micros / account.pages).min(account.most.unwrap_or(f64::MAX));
            let Tally { micros_stalled, pages_read, .. } = account.later;
            let extra_wait = (micros_stalled as f64 - pages_read as f64 * price).max(0.0);
            if claimed(id) > 0.0 { claimed(id) * scale * price - extra_wait } else { 0.0 }
        });
        // So cautious a price cannot show a loss either.
        saved.sum::<f64>().max(0.0) as i64
    }
}
