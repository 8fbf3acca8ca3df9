//! The ampd program. Its interface is the command line, not this library.

mod advice;
#[doc(hidden)]
pub mod bench;
mod capture;
mod cli;
mod dashboard;
mod doctor;
mod event;
mod live;
mod manual;
mod memory;
mod metrics;
mod output;
mod proc_paths;
mod profile;
mod recording;
mod report;
mod rules;
mod simulate;
mod symbols;
mod target;
mod text;
mod units;
mod unwind;

#[doc(hidden)]
pub use cli::main;

/// Prints a line for the user on standard error, which may have been closed.
fn say(message: impl std::fmt::Display) {
    use std::io::Write;
    std::io::stderr().write_all(format!("ampd: {message}\n").as_bytes()).ok();
}

/// Prints an error and its causes on one line.
fn complain(error: &anyhow::Error) {
    say(format_args!("{error:#}"));
}
