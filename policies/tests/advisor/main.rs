//! The advisor, configured for a real kernel and driven by a modelled one.

mod kernel;
mod loops;
mod policies;
mod prefetch;
mod safety;
