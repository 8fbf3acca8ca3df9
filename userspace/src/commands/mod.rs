//! The command line, and a module for each thing that it can run.

mod cli;
mod diff;
mod doctor;
mod live;
mod manual;
mod replay;
mod report;
mod simulate;

pub use cli::main;
