//! From a copy of a stack to a context with named frames.

pub mod runtimes;
mod symbols;
pub mod unwind;
