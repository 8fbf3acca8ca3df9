//! Text traces: one block number a line, or a table under a header.

use std::io::Read;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::columns::{Columns, Fields, parse_number, quote};
use super::lines::{Lines, MAX_LINE_BYTES, split, trim};
use super::{Sink, reference_to};

const DELIMITERS: [u8; 4] = *b",\t;|";
/// The most lines of title above the header.
const MAX_TITLE_LINES: usize = 20;
const EXPECTED: &str = "a block number, or a header with a block column or offset and size columns";

/// Returns warnings about whatever was not read as a reference.
pub fn read(input: impl Read, block_size: u64, sink: impl Sink) -> Result<Vec<String>> {
    let lines = Lines::new(input)?;
    let mut text = Text { lines, line: Vec::new(), number: 0, warnings: Vec::new() };
    text.read(block_size, sink).with_context(|| format!("line {}", text.number))?;
    Ok(text.warnings)
}

struct Text<'a> {
    lines: Lines<'a>,
    line: Vec<u8>,
    /// The line that an error is about.
    number: u64,
    warnings: Vec<String>,
}

impl Text<'_> {
    fn read(&mut self, block_size: u64, sink: impl Sink) -> Result<()> {
        let mut title: Vec<(u64, Vec<u8>)> = Vec::new();
        while title.len() <= MAX_TITLE_LINES && self.advance()? {
            if block_number(&self.line).is_some() {
                self.skip_title(title, could_title_a_list)?;
                return self.read_list(sink);
            }
            if let Some((delimiter, header)) = header(&self.line) {
                let mut columns = Columns::new(&header, block_size)?;
                let mut is_row = |line: &[u8]| match split(line, delimiter) {
                    Ok(Some(fields)) => columns.reference(&fields).is_ok(),
                    _ => false,
                };
                self.skip_title(title, |line| !is_row(line))?;
                return self.read_table(delimiter, columns, sink);
            }
            title.push((self.number, self.line.clone()));
        }
        self.skip_title(title, |_| false)
    }

    /// Moves to the next line that is neither blank nor a separator.
    fn advance(&mut self) -> Result<bool> {
        loop {
            self.line.clear();
            self.number = self.lines.number + 1;
            if !self.lines.append_next(&mut self.line)? {
                return Ok(false);
            }
            if !is_blank(&self.line) {
                return Ok(true);
            }
        }
    }

    fn skip_title(
        &mut self,
        title: Vec<(u64, Vec<u8>)>,
        mut is_title: impl FnMut(&[u8]) -> bool,
    ) -> Result<()> {
        for (number, line) in title {
            if !is_title(&line) {
                self.number = number;
                bail!("expected {EXPECTED}, and found {}", quote(&line));
            }
            self.warnings.push(format!("line {number}: skipped {} as a title", quote(&line)));
        }
        Ok(())
    }

    fn read_list(&mut self, mut sink: impl Sink) -> Result<()> {
        loop {
            let block = block_number(&self.line).ok_or_else(|| {
                anyhow!(
                    "{} is not a block number from 0 to 2^64 - 1 in plain digits",
                    quote(&self.line)
                )
            })?;
            sink(&reference_to(block))?;
            if !self.advance()? {
                return Ok(());
            }
        }
    }

    fn read_table(
        &mut self,
        delimiter: u8,
        mut columns: Columns,
        mut sink: impl Sink,
    ) -> Result<()> {
        let ignored = columns.ignored();
        if !ignored.is_empty() {
            self.warnings.push(format!("these columns are not used: {}", ignored.join(", ")));
        }
        let mut empty_rows = 0_u64;
        while self.advance()? {
            let reference = loop {
                if let Some(fields) = split(&self.line, delimiter)? {
                    break columns.reference(&fields)?;
                }
                self.continue_quoted_field()?;
            };
            empty_rows += u64::from(reference.range.pages == 0);
            sink(&reference)?;
        }
        if empty_rows > 0 {
            self.warnings.push(format!("rows of size 0, which touch no block: {empty_rows}"));
        }
        Ok(())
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

/// Spreadsheets save an empty row as its delimiters, and DOS ends a file with Ctrl-Z.
fn is_blank(line: &[u8]) -> bool {
    let mut marks = trim(line).iter().filter(|byte| !b",\t;| \"\x1a".contains(byte));
    matches!((marks.next(), marks.next()), (None | Some(b'*'), None))
        && line.iter().filter(|&&byte| byte == b'"').count().is_multiple_of(2)
}

/// The number on a line of a list, which a spreadsheet may have quoted or padded with empty cells.
fn block_number(line: &[u8]) -> Option<u64> {
    parse_number(line).or_else(|| {
        let end = line.iter().rposition(|byte| !DELIMITERS.contains(byte) && *byte != b' ')?;
        match &split(&line[..=end], b',').ok()??[..] {
            [field] => parse_number(field),
            _ => None,
        }
    })
}

/// Without a header to mark where rows begin, anything like a number is taken for a bad row.
fn could_title_a_list(line: &[u8]) -> bool {
    let first = line.iter().find(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii());
    first.is_some_and(|byte| !byte.is_ascii_digit()) && trim(line).contains(&b' ')
}

/// The delimiter that makes the line a header of the most columns, and those columns.
fn header(line: &[u8]) -> Option<(u8, Box<Fields<'_>>)> {
    let attempt = |delimiter| Some((delimiter, split(line, delimiter).ok()??.into_boxed_slice()));
    let headers = DELIMITERS.into_iter().rev().filter_map(attempt);
    headers.filter(|(_, fields)| Columns::is_header(fields)).max_by_key(|(_, fields)| fields.len())
}
