//! Prints each detector's commonest verdict on streams with a known pattern, as a Markdown table.

use std::collections::BTreeMap;
use std::io::{self, Write};

use ampd_policies::detect::{AmpDetector, DearDetector, LiveDearDetector};
use ampd_policies::policy::PccDetector;
use ampd_policies::simulate::Request;
use ampd_policies::{Pattern, streams};

const BLOCKS: u64 = 1000;
const PASSES: u64 = 20;

/// The commonest verdict over the second half of a stream, in bold if it is wrong.
fn cell(stream: &streams::Stream, mut judge: impl FnMut(&Request) -> Pattern) -> String {
    let mut counts = BTreeMap::<Pattern, usize>::new();
    for (time, &page) in stream.blocks.iter().enumerate() {
        let verdict = judge(&Request { block: page as u32, page, ..Request::default() });
        *counts.entry(verdict).or_default() += usize::from(time >= stream.blocks.len() / 2);
    }
    let total: usize = counts.values().sum();
    let (verdict, count) = counts.into_iter().max_by_key(|&(_, count)| count).unwrap_or_default();
    let emphasis = if verdict == stream.pattern { "" } else { "**" };
    format!("{emphasis}{}{emphasis} {}%", verdict.name(), 100 * count / total)
}

fn main() -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "| stream | mean recency | AMP | DEAR | PCC | DEAR, live |")?;
    writeln!(out, "|---|---|---|---|---|---|")?;
    for stream in streams::robustness(BLOCKS, PASSES, 1) {
        let (mut amp, mut dear) = (AmpDetector::default(), DearDetector::default());
        let (mut pcc, mut live) = (PccDetector::default(), LiveDearDetector::default());
        let cells = [
            cell(&stream, |request| {
                amp.observe(&request.reference());
                amp.pattern()
            }),
            cell(&stream, |request| {
                dear.observe(request.page);
                dear.pattern()
            }),
            cell(&stream, |request| pcc.observe(request)),
            cell(&stream, |request| {
                live.observe(&request.reference());
                live.pattern()
            }),
        ];
        let recency = amp.recency().unwrap_or(f64::NAN);
        writeln!(out, "| {} | {recency:.2} | {} |", stream.name, cells.join(" | "))?;
    }
    Ok(())
}
