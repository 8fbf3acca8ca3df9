//! The advisor: references and memory state in, page ranges out.

mod types;

pub use types::{Advice, Config, Pin, Room};
