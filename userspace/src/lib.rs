//! The ampd program. Its interface is the command line, not this library.

#[doc(hidden)]
pub mod bench;
mod cli;
mod dashboard;
mod doctor;
mod event;
mod manual;
mod memory;
mod metrics;
mod output;
mod profile;
mod recording;
mod report;
mod rules;
mod simulate;
mod symbols;
mod target;
mod text;
mod units;

#[doc(hidden)]
pub use cli::main;
