//! Names from a target as safe text, and numbers as people read them.

mod names;
mod numbers;

pub use names::{base_name, decode, fit, fit_end, is_unsafe, safe, width, wrap};
pub use numbers::{UNKNOWN, bytes, clock, count, or_unknown, pages, percent, seconds};
