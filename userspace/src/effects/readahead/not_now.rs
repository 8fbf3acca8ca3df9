//! The mark of an error that is worth another try.

/// A reason for doing nothing that may pass.
#[derive(Debug, derive_more::Display)]
pub struct NotNow(pub &'static str);
