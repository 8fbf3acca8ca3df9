//! From events to snapshots: the profile, and what follows from it.

mod fix;
pub mod profile;
pub mod what_if;

pub use fix::fix;
