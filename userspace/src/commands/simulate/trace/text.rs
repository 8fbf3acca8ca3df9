//! Text traces: one block number a line, or the rows of a table.

use std::io::Read;

use ampd_policies::Reference;
use anyhow::{Context, Result, bail, ensure};

use super::columns::Columns;
use super::filler::{could_be_comment, is_comment, is_total};
use super::lines::{Lines, MAX_LINE_BYTES, block_number, is_blank, split, trim};
use super::values::{quote, why_no_number};
use super::{Sink, TraceOptions, layout, reference_to};

/// Returns warnings about whatever was not read as a reference.
pub fn read(input: impl Read, options: &TraceOptions, sink: impl Sink) -> Result<Vec<String>> {
    let (lines, sample) = Lines::open(input)?;
    let Some(layout) = layout::find(&sample, options)? else {
        // Only blank lines and comments so far, so it is a list if it is anything.
        return Text::new(lines, Vec::new()).read(0, None, sink);
    };
    Text::new(lines, layout.warnings).read(layout.lines_above, layout.columns, sink)
}

struct Text<'a> {
    lines: Lines<'a>,
    line: Vec<u8>,
    /// The line that an error is about.
    number: u64,
    /// How many there were among the rows.
    comments: u64,
    warnings: Vec<String>,
}

impl<'a> Text<'a> {
    fn new(lines: Lines<'a>, warnings: Vec<String>) -> Self {
        Self { lines, line: Vec::new(), number: 0, comments: 0, warnings }
    }

    fn read(
        mut self,
        lines_above: u64,
        columns: Option<Columns>,
        sink: impl Sink,
    ) -> Result<Vec<String>> {
        let read = self.skip(lines_above).and_then(|()| match columns {
            Some(columns) => self.read_table(columns, sink),
            None => self.read_list(sink),
        });
        read.with_context(|| format!("line {}", self.number))?;
        if self.comments > 0 {
            self.warnings.push(format!("lines skipped as comments: {}", self.comments));
        }
        Ok(self.warnings)
    }

    fn skip(&mut self, lines: u64) -> Result<()> {
        (0..lines).try_for_each(|_| self.lines.append_next(&mut Vec::new()).map(drop))
    }

    /// Moves to the next line that is not blank, a separator or a comment.
    fn advance(&mut self) -> Result<bool> {
        loop {
            self.line.clear();
            self.number = self.lines.number + 1;
            if !self.lines.append_next(&mut self.line)? {
                return Ok(false);
            }
            if is_comment(&self.line) {
                self.comments += 1;
            } else if !is_blank(&self.line) {
                return Ok(true);
            }
        }
    }

    fn read_list(&mut self, mut sink: impl Sink) -> Result<()> {
        while self.advance()? {
            match block_number(&self.line) {
                Some(block) => sink(&reference_to(block))?,
                None if could_be_comment(&self.line) => self.comments += 1,
                None => {
                    let why = why_no_number(trim(&self.line));
                    bail!("{} is not a block number {why}", quote(&self.line));
                }
            }
        }
        Ok(())
    }

    fn read_table(&mut self, mut columns: Columns, mut sink: impl Sink) -> Result<()> {
        // A row labelled as a total is held back, and dropped if it proves to be the last.
        let mut held: Option<(u64, Result<Reference>)> = None;
        let mut first_total_read = None;
        while self.advance()? {
            let (reference, is_total) = self.row(&mut columns)?;
            if reference.is_err() && could_be_comment(&self.line) {
                self.comments += 1;
                continue;
            }
            if let Some((number, reference)) = held.take() {
                first_total_read.get_or_insert(number);
                sink(&reference.inspect_err(|_| self.number = number)?)?;
            }
            if is_total {
                held = Some((self.number, reference));
            } else {
                sink(&reference?)?;
            }
        }
        if let Some(number) = first_total_read {
            self.warnings
                .push(format!("line {number}: it looks like a total, but is read as a row"));
        }
        if let Some((number, _)) = held {
            self.warnings.push(format!("line {number}: skipped the last row as a total"));
        }
        self.warnings.extend(columns.warnings());
        Ok(())
    }

    /// The row that begins on this line, and whether it is labelled as a total.
    fn row(&mut self, columns: &mut Columns) -> Result<(Result<Reference>, bool)> {
        loop {
            if let Some(fields) = split(&self.line, columns.delimiter)? {
                return Ok((columns.reference(&fields), is_total(&fields)));
            }
            self.continue_quoted_field()?;
        }
    }

    /// Appends lines, up to one that could close the quote.
    fn continue_quoted_field(&mut self) -> Result<()> {
        let mut searched = self.line.len();
        while !self.line[searched..].contains(&b'"') {
            searched = self.line.len();
            self.line.push(b'\n');
            let more = searched < MAX_LINE_BYTES
                && self.lines.append_next(&mut self.line).unwrap_or(false);
            ensure!(more, "a quote is opened and not closed within 64 KiB");
        }
        Ok(())
    }
}
