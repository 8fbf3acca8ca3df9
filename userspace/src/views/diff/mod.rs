//! What changed from one run to another.

mod compare;
mod html;
mod plain;
#[cfg(test)]
mod tests;

use std::io::Write;

use anyhow::Result;

pub use self::compare::{Diff, Run};
use super::report::{Format, json};

pub const FORMATS: [Format; 3] = [Format::Text, Format::Json, Format::Html];

/// In one of [`FORMATS`].
pub fn write(format: Format, diff: &Diff, out: &mut dyn Write) -> Result<()> {
    match format {
        Format::Json => Ok(json::write(diff, out)?),
        Format::Html => html::write(diff, out),
        _ => Ok(out.write_all(plain::text(diff).as_bytes())?),
    }
}
