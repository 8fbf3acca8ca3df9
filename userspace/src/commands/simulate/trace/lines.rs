//! Text as numbered lines of bounded length, and a line as fields.
//!
//! The `csv` crate would let an unclosed quote swallow the rest of the file, without limit and
//! without complaint.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Cursor, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::format;
use super::values::parse_number;

pub const MAX_LINE_BYTES: usize = 64 << 10;
/// A space may be the delimiter too, and then stands for any run of spaces and tabs.
pub const DELIMITERS: [u8; 4] = *b",\t;|";
/// How much of a text is looked at to find its layout.
const SAMPLE_BYTES: usize = 4 * MAX_LINE_BYTES;
const SAMPLE_LINES: usize = 1000;

pub type Fields<'a> = [Cow<'a, [u8]>];

pub struct Line {
    pub number: u64,
    pub text: Vec<u8>,
}

/// Lines that end in LF, CRLF or CR, as UTF-8 or as the bytes of a legacy encoding.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    after_carriage_return: bool,
    /// The number of the last line asked for.
    pub number: u64,
}

impl<'a> Lines<'a> {
    /// All lines of `input`, and a copy of the first that are not blank.
    pub fn open(input: impl Read + 'a) -> Result<(Self, Vec<Line>)> {
        let (head, input) = format::peek(input)?;
        let encoding = Some(format::encoding(&head)).filter(|&encoding| encoding != UTF_8);
        let mut decoder = DecodeReaderBytesBuilder::new();
        let mut decoded =
            decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(input);
        let mut start = Vec::new();
        decoded.by_ref().take(SAMPLE_BYTES as u64).read_to_end(&mut start)?;
        let sample = Lines::new(&start[..]).sample();
        Ok((Self::new(Cursor::new(start).chain(decoded)), sample))
    }

    fn new(decoded: impl Read + 'a) -> Self {
        let input = BufReader::with_capacity(MAX_LINE_BYTES, Box::new(decoded) as Box<dyn Read>);
        Self { input, after_carriage_return: false, number: 0 }
    }

    /// Stops at a bad line, which the real reading then reports.
    fn sample(&mut self) -> Vec<Line> {
        let mut lines = Vec::new();
        while lines.len() < SAMPLE_LINES {
            let mut text = Vec::new();
            if !self.append_next(&mut text).unwrap_or(false) {
                break;
            }
            if !is_blank(&text) {
                lines.push(Line { number: self.number, text });
            }
        }
        lines
    }

    /// Appends the next line to `line`, or returns false at the end.
    pub fn append_next(&mut self, line: &mut Vec<u8>) -> Result<bool> {
        self.number += 1;
        if self.after_carriage_return && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        let start = line.len();
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                return Ok(line.len() > start);
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            let length = end.unwrap_or(buffer.len());
            ensure!(line.len() + length <= MAX_LINE_BYTES, "it is longer than the limit of 64 KiB");
            ensure!(
                buffer.get(length) != Some(&0),
                "it holds a NUL byte, so the file is damaged, or is binary and needs --format"
            );
            line.extend_from_slice(&buffer[..length]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// Spreadsheets save an empty row as its delimiters, and DOS ends a file with Ctrl-Z.
pub fn is_blank(line: &[u8]) -> bool {
    let mut marks = trim(line).iter().filter(|byte| !b",\t;| \"\x1a".contains(byte));
    matches!((marks.next(), marks.next()), (None | Some(b'*'), None))
        && line.iter().filter(|&&byte| byte == b'"').count().is_multiple_of(2)
}

/// Removes spaces, no-break ones included, from both ends.
pub fn trim(mut text: &[u8]) -> &[u8] {
    const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
    if let [b'!'..=b'~', .., b'!'..=b'~'] | [b'!'..=b'~'] = text {
        return text;
    }
    loop {
        text = text.trim_ascii();
        match text.strip_prefix(NO_BREAK_SPACE).or_else(|| text.strip_suffix(NO_BREAK_SPACE)) {
            Some(rest) => text = rest,
            None => return text,
        }
    }
}

/// The trimmed, unquoted fields of a row, or `None` if it ends inside quotes.
pub fn split(mut row: &[u8], delimiter: u8) -> Result<Option<Vec<Cow<'_, [u8]>>>> {
    let by_spaces = delimiter == b' ';
    let twin = if by_spaces { b'\t' } else { delimiter };
    let field_length = |text: &[u8]| {
        text.iter().position(|&byte| byte == delimiter || byte == twin).unwrap_or(text.len())
    };
    let mut fields = Vec::with_capacity(8);
    loop {
        if by_spaces {
            row = trim(row);
        }
        let (field, mut rest) = row.split_at(field_length(row));
        let trimmed = trim(field);
        if trimmed.starts_with(b"\"") {
            let opening = field.iter().position(|&byte| byte == b'"').unwrap_or(0);
            let Some((text, after)) = unquote(&row[opening + 1..]) else { return Ok(None) };
            let stray;
            (stray, rest) = after.split_at(field_length(after));
            if !trim(stray).is_empty() {
                bail!("field {} goes on after its closing quote", fields.len() + 1);
            }
            fields.push(trim(&text).to_vec().into());
        } else {
            fields.push(trimmed.into());
        }
        match rest.split_first() {
            Some((_, next)) => row = next,
            None => return Ok(Some(fields)),
        }
    }
}

/// The number on a line of a list, which a spreadsheet may have quoted or padded with empty cells.
pub fn block_number(line: &[u8]) -> Option<u64> {
    parse_number(line).or_else(|| {
        let end = line.iter().rposition(|byte| !DELIMITERS.contains(byte) && *byte != b' ')?;
        match &split(&line[..=end], b',').ok()??[..] {
            [field] => parse_number(field),
            _ => None,
        }
    })
}

/// The text up to the closing quote, in which a doubled quote stands for one, and what follows.
fn unquote(mut rest: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut text = Vec::new();
    loop {
        rest = match rest {
            [b'"', b'"', after @ ..] => {
                text.push(b'"');
                after
            }
            [b'"', after @ ..] => return Some((text, after)),
            [byte, after @ ..] => {
                text.push(*byte);
                after
            }
            [] => return None,
        };
    }
}
