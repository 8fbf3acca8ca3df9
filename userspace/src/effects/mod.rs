//! What ampd does to the kernel and to the target.

mod calls;
mod child;
pub mod executor;
pub mod fetcher;
mod mapper;
mod part;
pub mod readahead;

pub use part::{Effects, Part};
