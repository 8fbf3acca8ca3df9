//! Folded stacks, as flame graph tools read them: the command, each frame from the outermost, and
//! a weight.

use std::io::{self, Write};
use std::sync::LazyLock;

use clap::builder::PossibleValue;

use crate::events::Counter;
use crate::model::profile::{ContextView, Snapshot, Tally, frame_name};
use crate::support::text;

/// What the width of a stack measures: a counter, by its name for `--weight`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Weight(pub &'static str);

impl clap::ValueEnum for Weight {
    fn value_variants<'a>() -> &'a [Self] {
        static ALL: LazyLock<Vec<Weight>> =
            LazyLock::new(|| Counter::shown().map(|(_, names)| Weight(names.weight)).collect());
        &ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.0).help(self.counter()?.help))
    }
}

impl Default for Weight {
    fn default() -> Self {
        Self::READS
    }
}

impl Weight {
    pub const READS: Self = Self("reads");
    pub const REFERENCES: Self = Self("references");

    pub fn counter(self) -> Option<&'static Counter> {
        Counter::shown().find(|(_, names)| names.weight == self.0).map(|(counter, _)| counter)
    }

    /// This weight, or the next best where it would leave the graph empty.
    pub fn within(self, snapshot: &Snapshot) -> Self {
        let total = |weight: &Self| snapshot.count(weight.counter()?, snapshot.totals.tally);
        let mut choices = [self, Self::READS].into_iter().take_while(|&it| it != Self::REFERENCES);
        choices.find(|it| total(it) > Some(0)).unwrap_or(Self::REFERENCES)
    }

    pub fn count(self, tally: Tally) -> u64 {
        self.counter().map_or(0, |counter| (counter.of)(tally))
    }
}

pub fn write(snapshot: &Snapshot, wanted: Weight, out: &mut dyn Write) -> io::Result<()> {
    let weight = wanted.within(snapshot);
    let root = if weight == wanted { String::new() } else { format!("[{}];", weight.0) };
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
pub fn escape(name: String) -> String {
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
