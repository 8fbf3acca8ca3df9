//! From events to snapshots: the profile, and what follows from it.

pub mod findings;
pub mod profile;
pub mod what_if;
