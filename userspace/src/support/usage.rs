//! The error for a wrong command line.

use derive_more::{Display, Error};

/// A command line that contradicts itself. Like one that cannot be parsed, it exits with 2.
#[derive(Debug, Display, Error)]
pub struct BadUsage(#[error(not(source))] String);

impl BadUsage {
    pub const STATUS: u8 = 2;

    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}
