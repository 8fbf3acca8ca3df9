//! A name may hold any bytes. None of them may move the cursor, end a line or reorder the text.

use std::fmt::Write;

use unicode_width::UnicodeWidthStr;

const ELLIPSIS: char = '…';

/// The name as UTF-8, with each invalid byte as `\xNN`. For formats that do their own escaping.
pub fn decode(name: &[u8]) -> String {
    let mut text = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        text.push_str(chunk.valid());
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// The name as one line that is safe to print: control characters become visible escapes.
pub fn safe(name: impl AsRef<[u8]>) -> String {
    let decoded = decode(name.as_ref());
    if !decoded.contains(is_unsafe) {
        return decoded;
    }
    let mut text = String::with_capacity(decoded.len() + 8);
    for character in decoded.chars() {
        let _ = match character {
            plain if !is_unsafe(plain) => text.write_char(plain),
            '\n' | '\r' | '\t' => write!(text, "{}", character.escape_default()),
            ascii if ascii.is_ascii() => write!(text, "\\x{:02x}", u32::from(ascii)),
            other => write!(text, "{}", other.escape_unicode()),
        };
    }
    text
}

/// Whether a character is a control, a line separator, a change of direction, or illegal in XML.
pub fn is_unsafe(character: char) -> bool {
    character.is_control()
        || matches!(
            u32::from(character),
            0x061c | 0x200e | 0x200f | 0x2028..=0x202e | 0x2066..=0x2069 | 0xfeff | 0xfffe | 0xffff
        )
}

/// The part of a path after its last slash.
pub fn base_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or(path)
}

/// How many terminal columns safe text takes.
pub fn width(text: &str) -> usize {
    text.width()
}

/// The start of safe text, in at most `columns`.
pub fn fit(text: &str, columns: usize) -> String {
    if width(text) <= columns {
        return text.to_owned();
    }
    take_columns(text.chars(), columns).collect()
}

/// The end of safe text, in at most `columns`. The end of a path says most.
pub fn fit_end(text: &str, columns: usize) -> String {
    if width(text) <= columns {
        return text.to_owned();
    }
    let reversed: Vec<char> = take_columns(text.chars().rev(), columns).collect();
    reversed.into_iter().rev().collect()
}

/// Safe text as lines of at most `columns`, broken at spaces. A longer word gets its own line.
pub fn wrap(text: &str, columns: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if width(line) + 1 + width(word) <= columns => {
                line.push(' ');
                line.push_str(word);
            }
            _ => lines.push(word.to_owned()),
        }
    }
    lines
}

fn take_columns(text: impl Iterator<Item = char>, columns: usize) -> impl Iterator<Item = char> {
    let mut used = 0;
    text.take_while(move |character| {
        used += width(character.encode_utf8(&mut [0; 4]));
        used < columns
    })
    .chain((columns > 0).then_some(ELLIPSIS))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn controls_and_invalid_bytes_become_visible() {
        assert_eq!(safe(b"a\x1b[2J\n\xff"), r"a\x1b[2J\n\xff");
        assert_eq!(safe("gpj.\u{202e}exe\u{9b}"), r"gpj.\u{202e}exe\u{9b}");
        assert_eq!(safe("données/表.db"), "données/表.db");
    }

    #[test]
    fn text_is_cut_by_columns() {
        assert_eq!(fit("表表表", 5), "表表…");
        assert_eq!(fit_end("/var/lib/data.db", 8), "…data.db");
        assert_eq!(fit("abc", 0), "");
        assert_eq!(wrap("one two three", 7), ["one two", "three"]);
    }

    proptest! {
        #![proptest_config(crate::support::property_tests::seeded())]

        #[test]
        fn no_bytes_make_unsafe_text(name: Vec<u8>) {
            prop_assert!(!safe(&name).contains(is_unsafe));
        }
    }
}
