//! From an instruction to its line, by a code object's line table.

/// 3.10: pairs of a length in bytes and a change of line.
pub fn in_3_10(table: &[u8], first_line: u32, instruction: u64) -> Option<u32> {
    let (mut end, mut line) = (0, first_line);
    for &[bytes, change] in table.as_chunks().0 {
        let change = Some(change.cast_signed()).filter(|&change| change != i8::MIN);
        line = line.checked_add_signed(change.unwrap_or(0).into())?;
        end += u64::from(bytes);
        if instruction < end / 2 {
            return change.map(|_| line);
        }
    }
    None
}

/// From 3.11: entries whose first byte, the only one with its top bit set, has a form and a length.
pub fn from_3_11(table: &[u8], first_line: u32, instruction: u64) -> Option<u32> {
    const NO_LINE: u8 = 15;
    let (mut end, mut line) = (0, first_line);
    for entry in table.chunk_by(|_, next| next & 0x80 == 0) {
        let form = entry[0] >> 3 & 15;
        line = line.checked_add_signed(match form {
            10..=12 => i32::from(form - 10),
            13 | 14 => signed_number(&entry[1..])?,
            _ => 0,
        })?;
        end += u64::from(entry[0] & 7) + 1;
        if instruction < end {
            return (form != NO_LINE).then_some(line);
        }
    }
    None
}

/// Six bits to a byte, lowest first, with the sign in the lowest of all.
fn signed_number(bytes: &[u8]) -> Option<i32> {
    let last = bytes.iter().take(5).position(|byte| byte & 64 == 0)?;
    let number = bytes[..=last].iter().rfold(0, |number, byte| number << 6 | i32::from(byte & 63));
    Some(if number & 1 == 1 { -(number >> 1) } else { number >> 1 })
}
