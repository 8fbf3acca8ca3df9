//! Access-pattern detectors, cache policies and the advisor of ampd.
//!
//! Everything here is pure: no I/O, no clock, no unsafe code. The daemon and the simulator run
//! the same decisions. This crate serves the `ampd` binary and has no stable interface of its own.
#![forbid(unsafe_code)]

pub mod advisor;
pub mod ahead;
pub mod detect;
mod folio_lists;
pub mod kernel;
mod pages;
pub mod policy;
mod reference;
mod request;
mod sampling;
pub mod simulate;
pub mod streams;
pub mod tuner;
pub mod usage;
pub mod warm;

pub use pages::{FileId, PageRange};
pub use reference::{Access, ContextId, Pattern, ProcessId, Reference};
pub use sampling::{Sample, Sampler, Sampling};

/// A fast map whose iteration order is the same in every run, so that simulations repeat.
pub type Map<K, V> = std::collections::HashMap<K, V, foldhash::fast::FixedState>;

/// The most entries to keep in a hash table of `2^order` slots. At seven eighths, it would double.
pub const fn table_size(order: u32) -> usize {
    (1 << order) / 8 * 7 - (1 << order) / 256
}
