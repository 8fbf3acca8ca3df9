//! Trace readers. Each streams its input to a sink, as references.

mod binary;
mod columns;
mod compression;
mod filler;
mod format;
mod layout;
mod lines;
mod names;
mod options;
mod oracle;
mod published;
mod roles;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod values;

use std::io::Read;

use ampd_policies::{PageRange, Reference};
use anyhow::{Result, ensure};

pub use self::format::Format;
pub use self::options::TraceOptions;
pub use self::source::Source;
use crate::events::Event;
use crate::events::recording::Reader;

/// The most blocks in one row or reference: 64 GiB of pages.
const MAX_BLOCKS_AT_ONCE: u32 = 1 << 24;

/// Takes a trace's references, in order.
pub trait Sink: FnMut(&Reference) -> Result<()> {}

impl<F: FnMut(&Reference) -> Result<()>> Sink for F {}

/// What a reader learned besides the references.
#[derive(Debug, Default)]
pub struct Notes {
    pub warnings: Vec<String>,
    /// The pages that came from disk, if the trace is a recording.
    pub pages_read: Option<u64>,
}

fn read(
    input: impl Read,
    format: Format,
    options: &TraceOptions,
    sink: impl Sink,
) -> Result<Notes> {
    use Format::*;
    if matches!(format, Recording | OracleGeneral | U32le | U64le) {
        options.ensure_none_for_tables()?;
    }
    let mut warnings = Vec::new();
    match format {
        Recording => return read_recording(input, sink),
        Text | Msr | Spc | Arc | Tencent => warnings = text::read(input, options, sink)?,
        U32le => binary::read_list::<4>(input, sink)?,
        U64le => binary::read_list::<8>(input, sink)?,
        OracleGeneral => {
            if !binary::read_oracle(input, sink)? && options.format.is_none() {
                warnings.push(
                    "it is read as oracleGeneral, but no record is the last for its block; if it \
                     is something else, name it with --format"
                        .into(),
                );
            }
        }
    }
    Ok(Notes { warnings, pages_read: None })
}

fn read_recording(input: impl Read, mut sink: impl Sink) -> Result<Notes> {
    let mut reader = Reader::new(input)?;
    let (mut pages_read, mut events_lost) = (0, 0);
    for event in &mut reader {
        match event? {
            Event::Reference(reference) => {
                let pages = reference.range.pages;
                ensure!(
                    pages <= MAX_BLOCKS_AT_ONCE,
                    "a reference spans {pages} pages, over the limit"
                );
                sink(&reference)?;
            }
            Event::Counted { tally, .. } => pages_read += tally.pages_read,
            Event::Health(health) => events_lost = health.events_lost,
            _ => {}
        }
    }
    let mut warnings = Vec::from_iter(reader.warning().map(String::from));
    if events_lost > 0 {
        warnings.push(format!("{events_lost} events were lost while recording, so counts are low"));
    }
    Ok(Notes { warnings, pages_read: Some(pages_read) })
}

/// A read of one block, in a trace that has one file, one process and one context.
fn reference_to(block: u64) -> Reference {
    let range = PageRange { first: block, pages: 1, ..PageRange::default() };
    Reference { range, weight: 1, ..Reference::default() }
}
