//! The lines of a text trace that are not rows.

use super::lines::{Fields, trim};

/// A comment or a Markdown fence, whatever else it holds.
pub fn is_comment(line: &[u8]) -> bool {
    matches!(line.trim_ascii_start(), [b'#'] | [b'#', b' ', ..] | [b'`', b'`', b'`', ..])
}

/// A comment, unless it reads as a row: a name may begin with `#`. So do a spreadsheet's errors.
pub fn could_be_comment(line: &[u8]) -> bool {
    const ERRORS: [&str; 7] = ["N/A", "NAME?", "NULL!", "NUM!", "REF!", "VALUE!", "DIV/0!"];
    let is_error = |text: &[u8]| ERRORS.iter().any(|error| text.starts_with(error.as_bytes()));
    is_comment(line) || trim(line).strip_prefix(b"#").is_some_and(|text| !is_error(text))
}

/// Whether a row is labelled as a spreadsheet labels its sums.
pub fn is_total(fields: &Fields) -> bool {
    const LABELS: [&str; 5] = ["total", "totals", "subtotal", "grand total", "sum"];
    let is_label = |field: &[u8]| {
        let field = field.strip_suffix(b":").unwrap_or(field);
        LABELS.iter().any(|label| field.eq_ignore_ascii_case(label.as_bytes()))
    };
    fields.len() > 1 && fields.iter().find(|field| !field.is_empty()).is_some_and(|it| is_label(it))
}

/// Without a header to mark where rows begin, anything like a number is taken for a bad row.
pub fn could_title_a_list(line: &[u8]) -> bool {
    let first = line.iter().find(|byte| byte.is_ascii_alphanumeric() || !byte.is_ascii());
    first.is_some_and(|byte| !byte.is_ascii_digit()) && trim(line).contains(&b' ')
}
