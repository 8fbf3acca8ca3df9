//! From a copy of a stack to a context.

pub mod arch;
mod cursor;
mod naming;
mod space;
mod table;
mod walk;

pub use cursor::Witness;
pub use naming::Namer;
pub use space::{Binaries, Code, Mapping, Space};
pub use walk::Walk;
