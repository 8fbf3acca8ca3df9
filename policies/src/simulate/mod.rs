//! The simulator's core: references become requests for numbered blocks, and policies serve them.
//!
//! ```
//! use ampd_policies::simulate::{PolicyName, Trace};
//! use ampd_policies::{PageRange, Reference, Sampling};
//!
//! let range = PageRange { pages: 100, ..PageRange::default() };
//! let pass = Reference { range, weight: 100, ..Reference::default() };
//! let mut trace = Trace::new(Sampling::EXACT);
//! (0..3).for_each(|_| trace.push(&pass));
//! assert_eq!(trace.misses(PolicyName::Lru, 60), 300);
//! assert_eq!(trace.misses(PolicyName::Opt, 60), 180);
//! ```

mod miniature;
mod trace;

pub use miniature::Miniature;
pub use trace::Trace;

pub use crate::policy::name::{Options, PolicyName, UnknownPolicy};
pub use crate::request::{Block, Blocks, Request};
