//! The error for a wrong command line.

use std::fmt;

/// A command line that contradicts itself. Like one that cannot be parsed, it exits with 2.
#[derive(Debug)]
pub struct BadUsage(String);

impl BadUsage {
    pub const STATUS: u8 = 2;

    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

impl fmt::Display for BadUsage {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.0)
    }
}

impl std::error::Error for BadUsage {}
