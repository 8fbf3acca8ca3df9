//! Live advice: an advisor for each cache that the target uses, and the system calls.

mod cache;
mod calls;
mod domains;
mod executor;
mod file_users;
mod helper;
mod homes;
mod journal;
mod mapper;
mod pins;
pub mod prefetcher;
mod rationing;
pub mod readahead;
pub mod remember;
pub mod rules;
mod statuses;
mod tracer;

pub use domains::Advisors;
pub use journal::{Difference, Replay};
pub use tracer::Tracer;
