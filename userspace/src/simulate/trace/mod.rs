//! Trace readers. Each streams its input to a sink, as references.

mod columns;
mod format;
mod lines;
mod oracle;
mod source;
#[cfg(test)]
mod tests;
mod text;

use std::io::Read;

use ampd_policies::{PageRange, Reference};
use anyhow::{Result, ensure};

pub use self::format::Format;
pub use self::source::Source;
use crate::event::Event;
use crate::recording::Reader;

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

fn read(input: impl Read, format: Format, block_size: u64, sink: impl Sink) -> Result<Notes> {
    let warnings = match format {
        Format::Recording => return read_recording(input, sink),
        Format::Text => text::read(input, block_size, sink)?,
        Format::OracleGeneral => oracle::read(input, sink).map(|()| Vec::new())?,
    };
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
            Event::DiskRead { pages, .. } => pages_read += u64::from(pages),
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
