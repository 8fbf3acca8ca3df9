//! What the author of a costly context could change in its source.

use ampd_policies::Pattern;

use crate::model::profile::{ContextView, Snapshot};
use crate::support::text;

/// A context is costly from this many pages read, and this fraction of all disk reads.
const COSTLY_PAGES: u64 = 2048;
const COSTLY_FRACTION: u64 = 100;

/// A suggestion, if the context is costly and its pattern points to one.
pub fn fix(snapshot: &Snapshot, context: &ContextView) -> Option<String> {
    let read = context.tally.pages_read;
    if read < COSTLY_PAGES.max(snapshot.totals.tally.pages_read / COSTLY_FRACTION) {
        return None;
    }
    let is_mapped = context.is_mapped();
    let rereads = rereads(context);
    let drop =
        if is_mapped { "madvise(MADV_PAGEOUT)" } else { "posix_fadvise(POSIX_FADV_DONTNEED)" };
    let footprint = text::pages(context.footprint);
    Some(match context.pattern {
        Pattern::Loop if rereads => format!(
            "Each pass over {footprint} evicts the pages that the next one needs. Do more work in \
             each pass, or reverse direction on every other one. Failing that, leave as much as \
             fits in the cache, and call {drop} on the rest just behind the reader, in aligned \
             2 MiB pieces."
        ),
        Pattern::Sequential => format!(
            "If this data is not needed again soon, call {drop} behind the reader, so that it does \
             not push out data that is."
        ),
        Pattern::Loop | Pattern::Unknown => return None,
        _ if read > 2 * context.tally.references => format!(
            "It references {} of the {} that it brings in; the rest is readahead. {}",
            text::pages(context.tally.references),
            text::pages(read),
            match is_mapped {
                true => "Read with pread, or try madvise(MADV_RANDOM) and measure it.",
                false => "Call posix_fadvise(POSIX_FADV_RANDOM) on its descriptor.",
            },
        ),
        _ if !rereads => return None,
        _ if let Some(looped) = larger_loop(snapshot, context) => format!(
            "Its {footprint} is probably being pushed out by the loop over {}. Fix that loop first.",
            text::pages(looped.footprint),
        ),
        Pattern::Clustered => format!(
            "It works on more than the cache holds. Process its {footprint} in smaller batches, and \
             finish each before the next."
        ),
        Pattern::Other | Pattern::Probabilistic => format!(
            "No policy can predict these reads over {footprint}. Batch them and sort each batch by \
             offset, or store the data that is read most side by side."
        ),
    })
}

fn rereads(context: &ContextView) -> bool {
    context.tally.pages_read > context.distinct_pages + context.distinct_pages / 4
}

fn larger_loop<'a>(snapshot: &'a Snapshot, victim: &ContextView) -> Option<&'a ContextView> {
    let costlier = snapshot.major_contexts().iter().take_while(|context| context.id != victim.id);
    costlier.map(AsRef::as_ref).find(|context: &&ContextView| {
        context.pattern == Pattern::Loop && rereads(context) && context.footprint > victim.footprint
    })
}
