//! blazesym recurses once for each level of inlining. A stack overflow cannot be caught, so debug
//! information that a target could have written is measured first.

use std::io::Read;

use gimli::{DebugAbbrev, DebugInfo, LittleEndian};

use super::elf::Elf;

const MAX_DEPTH: isize = 200;

/// Whether the entries of `copy`, whose size is already bounded, parse and nest within the limit.
pub fn is_shallow(copy: &Elf) -> bool {
    let read = |name| {
        let mut bytes = Vec::new();
        copy.contents(copy.section(name)?)?.read_to_end(&mut bytes).ok()?;
        Some(bytes)
    };
    let sections = read(".debug_info").zip(read(".debug_abbrev"));
    sections
        .is_some_and(|(info, abbreviations)| stays_within_limit(&info, &abbreviations) == Ok(true))
}

fn stays_within_limit(info: &[u8], abbreviations: &[u8]) -> gimli::Result<bool> {
    let mut units = DebugInfo::new(info, LittleEndian).units();
    while let Some(unit) = units.next()? {
        let abbreviations = unit.abbreviations(&DebugAbbrev::new(abbreviations, LittleEndian))?;
        let mut entries = unit.entries_raw(&abbreviations, None)?;
        while !entries.is_empty() {
            if entries.next_depth().abs() > MAX_DEPTH {
                return Ok(false);
            }
            if let Some(abbreviation) = entries.read_abbreviation()? {
                entries.skip_attributes(abbreviation.attributes())?;
            }
        }
    }
    Ok(true)
}
