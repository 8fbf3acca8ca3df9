//! Live advice: an advisor for each cache that the target uses, and the system calls.

mod cache;
mod calls;
mod domains;
mod executor;
mod pins;
pub mod prefetcher;
pub mod rules;
mod statuses;
mod tracer;

pub use domains::Advisors;
pub use tracer::Tracer;
