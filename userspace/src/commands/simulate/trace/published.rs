//! The columns of published collections of traces, most of which come without a header.

use super::Format;
use super::lines::Fields;
use super::roles::{Role, Use, plain};
use super::values::parse_number;

const TENCENT: [(&str, Role); 4] = [
    ("offset", Role::Sector),
    ("size", Role::Sectors),
    ("iotype", Role::IsWrite),
    ("volumeid", Role::Disk),
];

/// The columns that are used, if `format` is a collection.
pub fn columns(format: Format) -> Option<Vec<Use>> {
    use Role::*;
    Some(match format {
        // Timestamp, Hostname, DiskNumber, Type, Offset, Size, ResponseTime
        Format::Msr => vec![(1, Disk), (2, Disk), (3, Operation), (4, Offset), (5, Size)],
        // ASU, LBA, Size, Opcode, Timestamp
        Format::Spc => vec![(0, Disk), (1, Sector), (2, Size), (3, Operation)],
        // First block, number of blocks, an unused field, request number
        Format::Arc => vec![(0, Block), (1, Count)],
        // Timestamp, then the named ones
        Format::Tencent => (1..).zip(TENCENT.map(|(_, role)| role)).collect(),
        _ => return None,
    })
}

/// The columns under Tencent's header, whose offset and size are not in bytes.
pub fn columns_under(header: &Fields) -> Option<Vec<Use>> {
    let find = |name| header.iter().position(|field| plain(field) == name);
    TENCENT.iter().map(|&(name, role)| Some((find(name)?, role))).collect()
}

/// The collection that begins with these two rows. Tencent's five numbers could be anything.
pub fn recognise(first: &Fields, second: &Fields) -> Option<(Format, &'static str)> {
    let are_numbers = |fields: &Fields| fields.iter().all(|field| parse_number(field).is_some());
    let is_any = |field: &[u8], words: [&str; 2]| words.contains(&plain(field).as_str());
    let width = first.iter().rposition(|field| !field.is_empty())? + 1;
    match &first[..width] {
        [_, _, _, kind, rest @ ..]
            if rest.len() == 3 && is_any(kind, ["read", "write"]) && are_numbers(rest) =>
        {
            Some((Format::Msr, "an MSR Cambridge trace"))
        }
        // Seconds with a fraction tell it from other tables that have an operation in fourth place.
        [_, _, _, opcode, time, ..]
            if are_numbers(&first[..3]) && is_any(opcode, ["r", "w"]) && time.contains(&b'.') =>
        {
            Some((Format::Spc, "an SPC trace"))
        }
        [_, _, unused, request] if are_numbers(&first[..4]) && **unused == *b"0" => {
            let step = parse_number(second.get(3)?)?.checked_sub(parse_number(request)?)?;
            (step <= 1).then_some((Format::Arc, "an ARC trace, whose blocks are 512 bytes"))
        }
        _ => None,
    }
}
