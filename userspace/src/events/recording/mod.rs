//! Recordings: the event stream in a file that opens on any machine.
//!
//! `docs/recordings.md` defines the format. `chunk` is its framing, and `encode` and `decode` its
//! records. They name every field and number every variant themselves, so that a change to an event
//! stops the build and cannot change the format unnoticed.

mod chunk;
mod decode;
mod encode;
mod reader;
mod recorder;
mod schema;
#[cfg(test)]
mod tests;

pub use chunk::MAGIC;
pub use reader::Reader;
pub use recorder::{Outcome, Recorder, Stop};
pub use schema::Coded;
