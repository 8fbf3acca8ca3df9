//! From the probes' records to events.
//!
//! | file | job |
//! |---|---|
//! | `decoder` | Turns a record into an event, or into an inquiry if the target must be looked at. |
//! | `inspector`, `process`, `files` | Answer inquiries. All that can block on a target is here. |
//! | `workers` | Runs the inspector on other threads, so that one stuck process holds up no other. |
//! | `backlog` | Puts the answers back in order among the events. |
//! | `contexts` | Gives each event its context. |
//! | `pools` | Finds the function that a pool of threads is working for. |
//! | `source` | Connects those, and tells the probes what they have to know. |

mod backlog;
mod contexts;
mod decoder;
mod files;
mod inquiry;
mod inspector;
mod pools;
mod process;
mod run_times;
mod source;
mod workers;

pub use inspector::Extras;
pub use source::Source;
