//! The harness that end-to-end tests and benchmarks share. It knows ampd only by its command line.
//!
//! ```no_run
//! use ampd_tests::{MIB, Result, Scratch, Trial, live};
//!
//! fn a_loop_is_found() -> Result {
//!     let _live = live!();
//!     let scratch = Scratch::new()?;
//!     scratch.file("data", 96 * MIB)?;
//!     let trial = Trial::new(scratch.workload("loop data --passes 4")).limit(64 * MIB);
//!     let report = trial.traced(&["--observe"])?.report;
//!     assert_eq!(report.busiest_on("data").pattern, "loop");
//!     Ok(())
//! }
//! ```

mod ampd;
mod cgroup;
pub mod content;
mod disk;
pub mod expect;
mod freezer;
pub mod generated;
pub mod hostile;
mod inspect;
pub mod keeper;
pub mod locate;
mod loop_device;
pub mod mounts;
mod node;
mod process;
pub mod programs;
pub mod report;
pub mod requirements;
pub mod runtimes;
mod scratch;
mod slow_file;
pub mod sqlite;
mod throttle;
mod trial;
mod waiting;

pub use ampd::{Ampd, ampd};
pub use cgroup::Cgroup;
pub use disk::Disk;
pub use freezer::Frozen;
pub use node::{Container, Node};
pub use process::{Finished, Process, run, wrap};
pub use report::Report;
pub use rustix::process::Signal;
pub use scratch::{Scratch, cached_bytes, evict, files_under};
pub use throttle::{ReadRate, Throttle};
pub use trial::{Running, Traced, Trial};
pub use waiting::{clean_up_on_interrupt, wait_until};

/// What a test or a step of the harness returns.
pub type Result<T = ()> = anyhow::Result<T>;

/// Bytes in a page.
pub const PAGE: u64 = 4096;
/// Bytes in a kibibyte.
pub const KIB: u64 = 1 << 10;
/// Bytes in a mebibyte.
pub const MIB: u64 = 1 << 20;
/// Bytes in a gibibyte.
pub const GIB: u64 = 1 << 30;
