//! Folded stacks, as flame graph tools read them: the command, each frame from the outermost, and
//! a weight.

use std::io::{self, Write};

use crate::model::profile::{ContextView, Snapshot, Tally, frame_name};
use crate::support::text;

/// What the width of a stack measures.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Weight {
    /// Pages read from disk
    #[default]
    Reads,
    /// Microseconds waited for disk
    Time,
    /// Page references
    References,
}

impl Weight {
    /// This weight, or the next best where it would leave the graph empty.
    pub fn within(self, snapshot: &Snapshot) -> Self {
        let counts = snapshot.counts(snapshot.totals.tally);
        match self {
            Self::Time if counts.seconds_waited.is_some_and(|it| it > 0.0) => Self::Time,
            Self::Time | Self::Reads if counts.pages_read.is_some_and(|it| it > 0) => Self::Reads,
            _ => Self::References,
        }
    }

    pub fn count(self, tally: Tally) -> u64 {
        match self {
            Self::Reads => tally.pages_read,
            Self::Time => tally.micros_waited,
            Self::References => tally.references,
        }
    }
}

pub fn write(snapshot: &Snapshot, wanted: Weight, out: &mut dyn Write) -> io::Result<()> {
    let weight = wanted.within(snapshot);
    let root = match weight {
        _ if weight == wanted => "",
        Weight::References => "[references];",
        _ => "[reads];",
    };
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
