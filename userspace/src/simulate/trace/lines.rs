//! Text as numbered lines of bounded length, and a line as fields.
//!
//! The `csv` crate would let an unclosed quote swallow the rest of the file, without limit and
//! without complaint.

use std::borrow::Cow;
use std::io::{BufRead, BufReader, Read};

use anyhow::{Result, bail, ensure};
use encoding_rs::UTF_8;
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::format;

pub const MAX_LINE_BYTES: usize = 64 << 10;

/// Lines that end in LF, CRLF or CR, as UTF-8 or as the bytes of a legacy encoding.
pub struct Lines<'a> {
    input: BufReader<Box<dyn Read + 'a>>,
    after_carriage_return: bool,
    /// The number of the last line asked for.
    pub number: u64,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> Result<Self> {
        let (head, input) = format::peek(input)?;
        let encoding = Some(format::encoding(&head)).filter(|&encoding| encoding != UTF_8);
        let mut decoder = DecodeReaderBytesBuilder::new();
        let decoded = decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(input);
        let input = BufReader::with_capacity(MAX_LINE_BYTES, Box::new(decoded) as Box<dyn Read>);
        Ok(Self { input, after_carriage_return: false, number: 0 })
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
            ensure!(buffer.get(length) != Some(&0), "it holds a NUL byte, so the file is damaged");
            line.extend_from_slice(&buffer[..length]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// Removes spaces, no-break ones included, from both ends.
pub fn trim(mut text: &[u8]) -> &[u8] {
    const NO_BREAK_SPACE: &[u8] = "\u{a0}".as_bytes();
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
    let field_length =
        |text: &[u8]| text.iter().position(|&byte| byte == delimiter).unwrap_or(text.len());
    let mut fields = Vec::with_capacity(8);
    loop {
        let (field, mut rest) = row.split_at(field_length(row));
        if trim(field).starts_with(b"\"") {
            let opening = field.iter().position(|&byte| byte == b'"').unwrap_or(0);
            let Some((text, after)) = unquote(&row[opening + 1..]) else { return Ok(None) };
            let stray;
            (stray, rest) = after.split_at(field_length(after));
            if !trim(stray).is_empty() {
                bail!("field {} goes on after its closing quote", fields.len() + 1);
            }
            fields.push(trim(&text).to_vec().into());
        } else {
            fields.push(trim(field).into());
        }
        match rest.split_first() {
            Some((_, next)) => row = next,
            None => return Ok(Some(fields)),
        }
    }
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
