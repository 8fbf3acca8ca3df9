//! What ampd does to the kernel and to the target.

mod calls;
pub mod executor;
pub mod fetcher;
mod mapper;
pub mod readahead;
