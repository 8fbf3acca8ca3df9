//! The ampd program. Its interface is the command line, not this library.
//!
//! The modules are listed in the order of the flow, and each imports only those above it.

// Text, units and output files.
mod support;

// The one stream of events, and its recording.
mod events;

// Processes, mounts, cgroups and memory.
mod os;

// Unwinding and naming.
mod stacks;

// Loading, steering and draining.
mod probes;

// From the probes' records to events.
mod capture;

// From events to snapshots.
mod model;

// System calls and helper processes.
mod effects;

// From events to effects.
mod advice;

// The parts of a live run, put together.
mod engine;

// From snapshots to people.
mod views;

// The command line, which wires the rest together.
mod commands;

#[doc(hidden)]
pub use commands::main;
