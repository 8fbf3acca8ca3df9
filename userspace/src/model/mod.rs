//! From events to snapshots: the profile, and what follows from it.

mod finding;
pub mod findings;
pub mod profile;
pub mod what_if;
