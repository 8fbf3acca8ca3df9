//! The advisor, configured for a real kernel and driven by a modelled one.

mod loops;
mod machine;
mod moving_on;
mod policies;
mod readahead;
mod safety;
mod size;
