//! What kind of disk reads a context makes: wasted, repeated or first.

use super::snapshot::{ContextView, Snapshot};
use crate::events::Probe;
use crate::model::finding::NOTABLE_PAGES;
use crate::support::units::PAGE_SIZE;

/// Below this many pages, a request's fixed cost outweighs its size. Readahead starts above it.
const SMALL_READ_PAGES: u64 = 16;
/// One fault maps this many cached pages, which can then be used unseen.
const FAULT_AROUND_PAGES: u64 = 16;

impl Snapshot {
    /// The pages that came from disk for a context, and that nothing has referenced.
    pub fn pages_unused(&self, context: &ContextView) -> Option<u64> {
        let read = context.tally.pages_read;
        let unused = context.disk.unused.clamp(0, read as i64) as u64;
        let is_file = context.group.is_some() && context.disk.misses == 0 && read > 0;
        // Faults that have mapped most of what they read in, and for good, may have used it all.
        // One fault alone maps half of the default window.
        let may_be_used = context.is_mapped()
            && unused > read / 2
            && context.tally.faults * FAULT_AROUND_PAGES > read / 4 * 3
            && context.disk.again < read / 10
            && !self.was_tuned(context);
        self.if_usage_is_seen(unused).filter(|_| !may_be_used && !is_file && !context.reads_code())
    }

    /// Whether ampd has saved readahead on a context's costliest file.
    pub fn was_tuned(&self, context: &ContextView) -> bool {
        let file = context.files.first().map(|file| file.id);
        let statuses = self.tables.readahead.iter().map(|it| &it.status);
        statuses.take_while(|it| it.pages_saved > Some(0)).any(|it| Some(it.file) == file)
    }

    /// The sum over the contexts for which it is known.
    pub fn all_pages_unused(&self) -> Option<u64> {
        let known =
            self.by_stack().tables.contexts.iter().filter_map(|context| self.pages_unused(context));
        self.if_usage_is_seen(known.sum())
    }

    /// The pages that a context read from disk though they had been cached before.
    pub fn pages_read_again(&self, context: &ContextView) -> u64 {
        let read = context.tally.pages_read;
        // Reads that it took over from a hint were sampled under another's name.
        let is_sampled = self.lists_waits() && context.prefetched_by.is_empty();
        let beyond_its_own = read.saturating_sub(context.distinct_pages * 5 / 4);
        let seen = if is_sampled { context.disk.again.min(read) } else { beyond_its_own };
        seen + ((read - seen) as f64 * self.share_read_before()) as u64
    }

    /// Of the reads that look like first ones, the share of pages that were cached before ampd
    /// attached. Only the kernel's count for the whole cgroup shows that.
    pub fn share_read_before(&self) -> f64 {
        let (read, seen) = (self.totals.tally.pages_read, self.totals.pages_again);
        let all =
            self.memory.filter(|it| it.is_full()).map_or(0, |it| it.uses.refaulted / PAGE_SIZE);
        let own =
            if all <= read + read / 4 { all } else { all.saturating_sub(self.neighbours.pages) };
        // The count of those that were seen is from a sample.
        if own < seen + seen / 4 + NOTABLE_PAGES / 4 {
            return 0.0;
        }
        ((own - seen) as f64 / read.saturating_sub(seen).max(1) as f64).min(1.0)
    }

    fn if_usage_is_seen(&self, pages: u64) -> Option<u64> {
        let probes = [Probe::Reads, Probe::Faults, Probe::Insertions];
        let pages = probes.into_iter().try_fold(pages, |pages, probe| self.known(probe, pages));
        pages.filter(|_| self.lists_waits())
    }
}

impl ContextView {
    /// Whether its misses are small ones.
    pub fn is_piecemeal(&self) -> bool {
        self.tally.pages_read < self.disk.misses.saturating_mul(SMALL_READ_PAGES)
    }

    /// Whether it faults on a binary of its own stack. Other contexts run the code around that unseen.
    pub fn reads_code(&self) -> bool {
        let path = self.files.first().and_then(|file| file.path.as_ref());
        self.is_mapped() && self.stack.frames.iter().any(|frame| Some(&frame.module) == path)
    }
}
