//! CSV, one row for each context. An unknown count is an empty cell.

use std::io::Write;

use anyhow::Result;

use crate::events::{COUNTERS, Counter, Probe};
use crate::model::profile::{Labels, Snapshot, frame_name};
use crate::support::text;

#[rustfmt::skip]
const HEADINGS: [&str; 19] = [
    "id", "label", "command", "pattern", "recency", "references", "distinct_pages", "pages_read",
    "hit_ratio", "policy", "reason", "pages_dropped", "pages_prefetched", "estimated_pages_saved",
    "file", "stack_complete", "stack", "seconds_waited", "pages_unused",
];

pub fn write(snapshot: &Snapshot, out: &mut dyn Write) -> Result<()> {
    let mut out = csv::Writer::from_writer(out);
    // Scripts pick columns by number, so other counters come after these.
    let others = || COUNTERS.iter().filter(|counter| !HEADINGS.contains(&counter.name));
    out.write_record(HEADINGS.into_iter().chain(others().map(|counter| counter.name)))?;
    let labels = Labels::new(snapshot);
    for context in snapshot.tables.contexts.iter() {
        let counts = snapshot.counts_of(context);
        let advice = context.advice.clone().unwrap_or_default();
        let stack: Vec<_> = context.stack.frames.iter().map(|frame| frame_name(frame)).collect();
        let distinct_pages = snapshot
            .known(Probe::Reads, context.distinct_pages)
            .filter(|_| context.has_own_sample());
        let count = |it: &Counter| Some(it.unit.reported(snapshot.count(it, context.tally)?));
        out.serialize((
            (context.hex_id(), cell(labels.of(context)), cell(&context.command)),
            (context.pattern, context.recency, counts.references),
            (distinct_pages, counts.pages_read, counts.hit_ratio),
            (cell(context.policy().unwrap_or("none")), cell(&advice.reason)),
            (advice.pages_dropped, advice.pages_prefetched, advice.pages_saved),
            context.files.first().map(|file| cell(file.name())),
            (context.stack.is_complete(), cell(stack.join(" < "))),
            (counts.seconds_waited, snapshot.pages_unused(context)),
            Vec::from_iter(others().map(|it| count(it).map(|count| count.to_string()))),
        ))?;
    }
    Ok(out.flush()?)
}

/// A name that no spreadsheet takes for a formula, even one that splits cells at semicolons.
fn cell(name: impl AsRef<[u8]>) -> String {
    let text = text::safe(name).replace(';', r"\x3b");
    let is_formula = text.trim_start().starts_with(['=', '+', '-', '@', '"']);
    if is_formula { format!("'{text}") } else { text }
}
