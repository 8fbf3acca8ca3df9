//! The prediction in words.

use itertools::Itertools;

use super::{Unknown, WhatIf};
use crate::support::text;

/// What else fills the limit is listed once it comes to this fraction.
const NOTABLE_SHARE: u64 = 4;

impl WhatIf {
    /// What more memory would buy, what else takes it, and what advice would buy.
    pub fn sentences(&self) -> Vec<String> {
        let Some(needed) = self.memory_to_end_rereading_bytes else {
            return vec![self.why_no_figure().into()];
        };
        let size = text::bytes(needed);
        let doubt = self.is_lower_bound.then(|| {
            "That is a lower bound: ampd has not seen all the data that is in use.".to_owned()
        });
        let Some(now) = self.at_limit else {
            let enough = format!("About {size} of cache would hold all that is read again.");
            return [enough].into_iter().chain(doubt).collect();
        };
        let limit = text::bytes(now.memory_bytes);
        if needed <= now.memory_bytes {
            let cache = |memory: u64| text::bytes(memory.saturating_sub(self.non_cache_bytes));
            let (needs, room) = (cache(needed), cache(now.memory_bytes));
            let fits = format!("All that is read again fits: about {needs}, in room for {room}.");
            return [fits].into_iter().chain(doubt).collect();
        }
        let cut = |ratio: f64| 1.0 - ratio / now.kernel;
        let best = format!("no policy could save more than {}", text::percent(cut(now.opt)));
        let advice = match cut(now.auto) {
            gain @ 0.03.. => {
                format!("At this limit, advice should read {} less; {best}.", text::percent(gain))
            }
            _ if self.has_saved => format!("At this limit, {best} of the kernel's reads."),
            _ => format!("At this limit, advice should make little difference; {best}."),
        };
        let need =
            format!("About {size} of memory would end the re-reading; the limit is {limit}.");
        [need]
            .into_iter()
            .chain(doubt)
            .chain(self.other_uses(now.memory_bytes))
            .chain([advice])
            .collect()
    }

    fn why_no_figure(&self) -> &'static str {
        match self.unknown {
            None => "Hardly anything has been read twice, so more memory would not help.",
            Some(Unknown::ReadsAgain) => {
                "Data is read again although all that ampd sees would fit, so the memory needed is \
                 unknown. Another process may be using it, or the program may drop its own pages."
            }
            Some(Unknown::Mapped) => {
                "Mapped data is used without a trace, so the memory needed is unknown."
            }
            Some(Unknown::Killed) => {
                "A process was killed for lack of memory, so how much it needs is unknown."
            }
        }
    }

    fn other_uses(&self, limit: u64) -> Option<String> {
        let uses = self.uses;
        let parts = [
            (uses.heap, "heap"),
            (uses.burst, "heap that comes and goes"),
            (uses.shared, "shared memory and tmpfs"),
            (uses.locked, "locked pages"),
        ];
        let parts = parts.iter().filter(|(bytes, _)| *bytes > self.non_cache_bytes / 16);
        let parts =
            parts.map(|&(bytes, what)| format!("{} of {what}", text::bytes(bytes))).join(", ");
        (self.non_cache_bytes > limit / NOTABLE_SHARE && !parts.is_empty())
            .then(|| format!("Besides the cache, that has to hold {parts}."))
    }
}
