//! Recordings: the event stream in a file that opens on any machine.
//!
//! `docs/recordings.md` defines the format. `chunk` is its framing, `records` and `fields` are its
//! content, and `earlier` reads versions 1 to 5.

mod chunk;
mod earlier;
mod fields;
mod reader;
mod recorder;
mod records;
#[cfg(test)]
mod tests;

pub use chunk::MAGIC;
pub use reader::Reader;
pub use recorder::{Outcome, Recorder, Stop};
pub use records::Coded;
