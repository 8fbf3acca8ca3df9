//! Reports: one snapshot in each format.

mod csv;
mod destinations;
pub mod folded;
pub mod html;
pub mod json;
mod plain;
pub mod pprof;
mod presentation;
pub mod prose;
#[cfg(test)]
mod tests;

use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Result, anyhow};

pub use self::destinations::Destination;
pub use self::plain::{status_line, summary};
pub use self::presentation::Presentation;
use crate::model::profile::Snapshot;
use crate::support::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Json,
    Csv,
    #[value(alias = "txt")]
    Text,
    #[value(alias = "htm")]
    Html,
    Folded,
    #[value(alias = "pb.gz")]
    Pprof,
}

impl Format {
    const EXTENSIONS: [(&str, Self); 8] = [
        (".json", Self::Json),
        (".csv", Self::Csv),
        (".txt", Self::Text),
        (".html", Self::Html),
        (".folded", Self::Folded),
        (".pb.gz", Self::Pprof),
        (".pprof", Self::Pprof),
        (".htm", Self::Html),
    ];

    fn extension(self) -> &'static str {
        let known = Self::EXTENSIONS.iter().find(|&&(_, format)| format == self);
        known.map_or("", |(extension, _)| extension)
    }

    /// The format that a file's extension names, in any letter case.
    pub fn from_path(path: &Path) -> Result<Self> {
        let name = path.as_os_str().as_encoded_bytes();
        let lower = name.to_ascii_lowercase();
        let known =
            Self::EXTENSIONS.iter().find(|(extension, _)| lower.ends_with(extension.as_bytes()));
        known.map(|&(_, format)| format).ok_or_else(|| {
            let known = Self::EXTENSIONS.map(|(extension, _)| extension).join(" ");
            anyhow!(
                "cannot tell the format of {}: end its name in one of {known}",
                text::safe(name)
            )
        })
    }
}

pub fn write(
    format: Format,
    how: Presentation,
    snapshot: &Snapshot,
    out: &mut dyn Write,
) -> Result<()> {
    let mut out = BufWriter::new(out);
    match format {
        Format::Json => json::write(&json::report(&how.apply(snapshot), how.group_by), &mut out)?,
        Format::Csv => csv::write(&how.apply(snapshot), &mut out)?,
        Format::Html => html::write(&how.apply(snapshot), &mut out)?,
        Format::Folded => folded::write(snapshot, how.weight, &mut out)?,
        Format::Pprof => pprof::write(None, snapshot, pprof::Labelled::Contexts, &mut out)?,
        Format::Text => {
            out.write_all(plain::report(&how.apply(snapshot), how.all_stacks).as_bytes())?
        }
    }
    Ok(out.flush()?)
}
