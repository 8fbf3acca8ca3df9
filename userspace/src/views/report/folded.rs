//! Folded stacks, as flame graph tools read them: the command, each frame from the outermost, and
//! the pages read from disk.

use std::io::{self, Write};

use crate::model::profile::{ContextView, Snapshot, Tally, frame_name};
use crate::support::text;

/// What the width of a stack measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Weight {
    DiskReads,
    /// Where nothing is known to have come from disk, the graph would otherwise be empty.
    References,
}

impl Weight {
    pub fn of(snapshot: &Snapshot) -> Self {
        match snapshot.counts(snapshot.totals.tally).pages_read {
            Some(1..) => Self::DiskReads,
            _ => Self::References,
        }
    }

    pub fn count(self, tally: Tally) -> u64 {
        match self {
            Self::DiskReads => tally.pages_read,
            Self::References => tally.references,
        }
    }
}

pub fn write(snapshot: &Snapshot, out: &mut dyn Write) -> io::Result<()> {
    let weight = Weight::of(snapshot);
    let root = if weight == Weight::References { "[references];" } else { "" };
    let stacks =
        snapshot.tables.contexts.iter().map(|context| (frames(context).join(";"), context.tally));
    for (stack, tally) in
        stacks.chain([("[left out]".into(), snapshot.tables.contexts_left_out.tally)])
    {
        if weight.count(tally) > 0 {
            writeln!(out, "{root}{stack} {}", weight.count(tally))?;
        }
    }
    Ok(())
}

/// The names on a context's line, outermost first.
pub fn frames(context: &ContextView) -> Vec<String> {
    let cut = (!context.stack.is_complete()).then(|| "[incomplete]".into());
    let frames = context.stack.frames.iter().rev().map(|frame| frame_name(frame));
    [text::safe(&context.command)].into_iter().chain(cut).chain(frames).map(escape).collect()
}

/// A semicolon would split the frame, a leading `#` start a comment, and a last word of digits
/// pass for a count.
fn escape(name: String) -> String {
    let name = name.trim().replace(';', r"\x3b");
    let name = match name.rsplit_once(' ') {
        Some((start, last)) if last.parse::<f64>().is_ok() => format!(r"{start}\x20{last}"),
        _ => name,
    };
    match name.strip_prefix('#') {
        Some(rest) => format!(r"\x23{rest}"),
        None if name.is_empty() => "[unknown]".into(),
        None => name,
    }
}
