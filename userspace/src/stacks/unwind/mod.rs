//! From a copy of a stack to a context.

pub mod arch;
mod binaries;
mod cursor;
mod folding;
mod namer;
mod naming;
pub mod place;
mod runtime;
mod space;
mod table;
mod walk;

pub use binaries::Binaries;
pub use cursor::{Cursor, Witness};
pub use namer::{Demand, Namer};
pub use naming::Request;
pub use runtime::{Runtime, Sample, Step};
pub use space::{Binary, Code, Mapping, Space, present_view};
pub use walk::Walk;
