//! Turning readahead off inside the target, and on again.
//!
//! | file | job |
//! |---|---|
//! | `link`, `protocol`, `keeper` | Hands changes to a child process, which outlives ampd to undo them. |
//! | `setting` | Changes descriptors and mappings. |
//! | `remote` | Borrows a thread of the target for one call. Off x86-64, `no_remote` refuses to. |

pub mod keeper;
mod link;
mod not_now;
mod protocol;
#[cfg_attr(not(target_arch = "x86_64"), path = "no_remote.rs")]
mod remote;
mod setting;

pub use link::{Link, Outcome};
pub use protocol::{CLOSED, Order};
pub use setting::Handles;
