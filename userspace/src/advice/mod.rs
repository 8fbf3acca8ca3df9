//! Deciding what to do for the target: what to drop, what to fetch, and where to stop readahead.

mod advisors;
mod cache;
mod caches;
mod file_users;
mod journal;
mod payoff;
mod pins;
mod prefetch;
mod rationing;
mod readings;
pub mod remember;
pub mod rules;
mod statuses;
mod tuning;

pub use advisors::Advisors;
pub use journal::{Difference, Replay};
pub use prefetch::Prefetching;
pub use tuning::Tuning;
