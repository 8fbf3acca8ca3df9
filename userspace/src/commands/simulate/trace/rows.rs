//! Text as numbered rows of trimmed fields.

use std::io::{Chain, Read, Take};

use anyhow::{Result, ensure};
use csv::{ByteRecord, ReaderBuilder, Terminator};

pub const MAX_ROW_BYTES: usize = 64 << 10;
/// A space stands for any run of spaces and tabs.
pub const DELIMITERS: [u8; 5] = *b",\t;| ";
const BUFFER_BYTES: usize = 8 << 10;

pub type Fields<'a> = [&'a [u8]];

pub struct Rows<R> {
    reader: csv::Reader<Take<Chain<R, &'static [u8]>>>,
    record: ByteRecord,
    delimiter: u8,
}

impl<R: Read> Rows<R> {
    /// `ending` is the last byte of each line.
    pub fn new(input: R, delimiter: u8, ending: &'static [u8; 1]) -> Self {
        let mut builder = ReaderBuilder::new();
        builder.has_headers(false).flexible(true).buffer_capacity(BUFFER_BYTES);
        builder.delimiter(delimiter).terminator(Terminator::Any(ending[0]));
        let reader = builder.from_reader(input.chain(&ending[..]).take(0));
        Self { reader, record: ByteRecord::new(), delimiter }
    }

    /// The line on which the latest row ends.
    pub fn line(&self) -> u64 {
        // The reader counts only line feeds.
        self.reader.position().record().max(self.reader.position().line() - 1)
    }

    /// Moves to the next row, or returns false at the end.
    pub fn advance(&mut self) -> Result<bool> {
        self.reader.get_mut().set_limit((MAX_ROW_BYTES + 2 * BUFFER_BYTES) as u64);
        let has_row = self.reader.read_byte_record(&mut self.record)?;
        let bytes = self.record.as_slice();
        ensure!(
            self.reader.get_ref().limit() > 0
                && bytes.len() <= MAX_ROW_BYTES
                && !bytes.ends_with(b"\n"),
            "a quote is not closed, or the row is longer than the limit of 64 KiB"
        );
        ensure!(
            !bytes.contains(&0),
            "it holds a NUL byte; unpack it if it is an archive or a workbook, name its --format if \
             it is binary, or pass --encoding utf-16le"
        );
        Ok(has_row)
    }

    /// Without the empty ones at the end, which spreadsheets add.
    pub fn fields(&self) -> Vec<&[u8]> {
        let mut fields = Vec::from_iter(self.record.iter().map(trim));
        if self.delimiter == b' ' {
            let words = fields.into_iter().flat_map(|it| it.split(|&byte| byte == b'\t'));
            fields = words.filter(|it| !it.is_empty()).collect();
        }
        while fields.pop_if(|it| it.is_empty()).is_some() {}
        fields
    }
}

/// Whether a row is blank, a separator, a comment or a Markdown fence. A name may begin with `#`.
pub fn is_filler(fields: &Fields) -> bool {
    match fields {
        // DOS ends a file with Ctrl-Z.
        [] | [b"*" | b"\x1a"] => true,
        [first, ..] => *first == b"#" || first.starts_with(b"# ") || first.starts_with(b"```"),
    }
}

/// Removes spaces, no-break ones included, and any quotes that a space before them has kept in.
fn trim(field: &[u8]) -> &[u8] {
    match field.trim_ascii() {
        [0xc2, 0xa0, rest @ ..] | [rest @ .., 0xc2, 0xa0] | [b'"', rest @ .., b'"'] => trim(rest),
        trimmed => trimmed,
    }
}
