//! The memory that a target has.
