//! From the probes' records to events.

mod budget;
mod contexts;
mod decoder;
mod files;
mod processes;

pub use budget::{Budget, Terms};
pub use decoder::{Decoder, Observation};
