//! One field as a number or an operation.

use ampd_policies::Access;
use anyhow::{Result, bail};
use unicode_normalization::UnicodeNormalization;

use crate::support::text;

/// A whole number, in decimal or after `0x`. `1.000` and `1,000` could be two things, so are none.
#[inline]
pub fn parse_number(text: &[u8]) -> Option<u64> {
    match text {
        [b'0', b'x' | b'X', digits @ ..] => parse_digits(digits, 16),
        _ => parse_digits(text, 10).or_else(|| parse_formatted(text)),
    }
}

#[inline]
fn parse_digits(digits: &[u8], radix: u32) -> Option<u64> {
    let append = |number: u64, &digit: &u8| {
        number.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into())
    };
    digits.iter().try_fold(0, append).filter(|_| !digits.is_empty())
}

/// The ways in which spreadsheets write a whole number and lose none of its digits.
fn parse_formatted(text: &[u8]) -> Option<u64> {
    // A data frame writes whole numbers so once their column has had a gap.
    if let Some(digits) = text.strip_suffix(b".0") {
        return parse_digits(digits, 10);
    }
    let text = str::from_utf8(text).ok()?;
    if let Some((mantissa, exponent)) = text.split_once(['e', 'E']) {
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let (digits, excess) =
            fraction.split_at_checked(exponent.strip_prefix('+')?.parse().ok()?)?;
        let number = parse_digits(format!("{whole}{digits}").as_bytes(), 10);
        return number.filter(|_| excess.bytes().all(|digit| digit == b'0'));
    }
    let is_full_width = text.chars().all(|digit| matches!(digit, '０'..='９'));
    if is_full_width {
        return parse_digits(text.nfkc().collect::<String>().as_bytes(), 10);
    }
    parse_grouped(text, &['\u{a0}', '\u{202f}'])
}

/// Digits in groups of three, such as `1,048,576`.
pub fn parse_grouped(text: &str, separators: &[char]) -> Option<u64> {
    let mut groups = text.split(separators);
    let first = groups.next().filter(|first| first.len() <= 3 && !first.starts_with('0'))?;
    groups.try_fold(parse_digits(first.as_bytes(), 10)?, |number, group| {
        let digits = parse_digits(group.as_bytes(), 10).filter(|_| group.len() == 3)?;
        number.checked_mul(1000)?.checked_add(digits)
    })
}

/// What follows "is not a number" in a message.
pub fn why_no_number(field: &[u8]) -> &'static str {
    let text = String::from_utf8_lossy(field);
    if parse_grouped(&text, &['.', ',', ' ', '\'']).is_some() {
        "in plain digits; save the file without thousands separators, which may be decimal marks"
    } else if text.contains(['e', 'E']) && text.parse::<f64>().is_ok() {
        "with all its digits; save the file without exponents"
    } else {
        "from 0 to 2^64 - 1 in plain digits"
    }
}

/// A word, its first letter, or the code of a SCSI READ or WRITE of any length.
pub fn parse_operation(field: &[u8]) -> Result<Access> {
    let find = |field: &[u8]| {
        let is_any =
            |names: &[&str]| names.iter().any(|name| field.eq_ignore_ascii_case(name.as_bytes()));
        if is_any(&["read", "r", "28", "88", "a8", "08", "get"]) {
            Some(Access::Read)
        } else if is_any(&["write", "w", "2a", "8a", "aa", "0a", "set", "put"]) {
            Some(Access::Write)
        } else {
            is_any(&["mapped", "mmap", "m"]).then_some(Access::Mapped)
        }
    };
    match find(field).or_else(|| find(fold(field).trim_start_matches("0x").as_bytes())) {
        Some(access) => Ok(access),
        None if matches!(field, b"0" | b"1") => bail!(
            "the operation {} could be either; if 1 is a write, give it the role is_write in --columns",
            quote(field)
        ),
        None => bail!("the operation {} is not read, write or mapped", quote(field)),
    }
}

pub fn parse_is_write(field: &[u8]) -> Result<Access> {
    match field {
        b"0" | b"false" | b"False" | b"FALSE" => Ok(Access::Read),
        b"1" | b"true" | b"True" | b"TRUE" => Ok(Access::Write),
        _ => bail!("{} is neither 0 for a read nor 1 for a write", quote(field)),
    }
}

/// Text without the differences that typing brings: case, width, form of accents, a final period.
pub fn fold(field: &[u8]) -> String {
    let text: String = text::decode(field).nfkc().collect();
    text.trim_end_matches('.').to_lowercase()
}

/// Text from the trace, short and safe to print.
pub fn quote(field: &[u8]) -> String {
    format!("\"{}\"", text::fit(&text::safe(field), 40))
}
