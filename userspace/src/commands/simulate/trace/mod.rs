//! Trace readers. Each streams its input to a sink, as references.

mod binary;
mod columns;
mod compression;
mod format;
mod layout;
mod names;
mod options;
mod roles;
mod rows;
mod sink;
mod source;
#[cfg(test)]
mod tests;
mod text;
mod values;

pub use self::format::Format;
pub use self::options::TraceOptions;
pub use self::source::{Notes, Source};
