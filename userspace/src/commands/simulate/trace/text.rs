//! Text traces: one block number a line, or the rows of a table.

use std::io::Read;

use ampd_policies::Reference;
use anyhow::{Context, Result, anyhow, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::compression::peek;
use super::layout::{self, Layout};
use super::options::TraceOptions;
use super::rows::{Fields, MAX_ROW_BYTES, Rows, is_filler};
use super::sink::Sink;

/// Returns warnings about whatever was not read as a reference.
pub fn read(input: impl Read, options: &TraceOptions, mut sink: impl Sink) -> Result<Vec<String>> {
    let mut decoder = DecodeReaderBytesBuilder::new();
    let decoded =
        decoder.encoding(options.encoding).utf8_passthru(true).strip_bom(true).build(input);
    let (head, input) = peek(decoded, MAX_ROW_BYTES)?;
    let is_one_line = head.len() == MAX_ROW_BYTES && !head.iter().any(|it| b"\r\n\0".contains(it));
    ensure!(!is_one_line, "line 1: it is longer than the limit of 64 KiB");
    let ending = if head.contains(&b'\r') && !head.contains(&b'\n') { b"\r" } else { b"\n" };
    let Some(Layout { delimiter, lines_above, mut columns, mut warnings }) =
        layout::find(&head, ending, options)?
    else {
        // Reading on finds what kept the first row from showing, if there is one.
        let mut rows = Rows::new(input, b',', ending);
        while rows.advance().with_context(|| format!("line {}", rows.line()))? {
            ensure!(is_filler(&rows.fields()), "its first 64 KiB hold no row");
        }
        return Ok(Vec::new());
    };
    let (mut rows, mut comments) = (Rows::new(input, delimiter, ending), 0);
    // A row labelled as a total is held back, and dropped if it proves to be the last.
    let mut total: Option<(u64, Result<Reference>)> = None;
    loop {
        let next_line = rows.line() + 1;
        if !rows.advance().with_context(|| format!("line {next_line}"))? {
            break;
        }
        let (line, fields) = (rows.line(), rows.fields());
        if line <= lines_above || options.skip_lines.contains(&line) || is_filler(&fields) {
            comments += usize::from(
                line > lines_above && fields.first().is_some_and(|it| it.starts_with(b"#")),
            );
            continue;
        }
        let reference = columns.reference(&fields);
        if reference.is_err() && is_bare_comment(fields[0]) {
            comments += 1;
            continue;
        }
        let reference = reference
            .map_err(|why| anyhow!("line {line}: {why}; --skip-lines {line} leaves it out"));
        if let Some((line, held)) = total.take() {
            let warning = format!("line {line}: it looks like a total, but is read as a row");
            warnings.extend((warnings.len() < 30).then_some(warning));
            sink(&held?)?;
        }
        if is_total(&fields) { total = Some((line, reference)) } else { sink(&reference?)? }
    }
    warnings.extend(total.map(|(line, _)| format!("line {line}: skipped the last row as a total")));
    warnings.extend((comments > 0).then(|| format!("lines skipped as comments: {comments}")));
    Ok([warnings, columns.warnings()].concat())
}

/// A spreadsheet's errors, such as `#N/A`, begin the same way, but in capitals.
fn is_bare_comment(field: &[u8]) -> bool {
    field.starts_with(b"#")
        && !field.iter().skip(1).take(3).all(|it| it.is_ascii_uppercase() || *it == b'/')
}

/// Whether a row is labelled as a spreadsheet labels its sums.
fn is_total(fields: &Fields) -> bool {
    const LABELS: [&str; 5] = ["total", "totals", "subtotal", "grand total", "sum"];
    let first =
        fields.iter().find(|field| !field.is_empty()).map(|it| it.strip_suffix(b":").unwrap_or(it));
    first.is_some_and(|it| LABELS.iter().any(|label| it.eq_ignore_ascii_case(label.as_bytes())))
}
