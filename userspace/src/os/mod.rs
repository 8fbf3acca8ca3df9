//! What Linux says of processes, mounts, cgroups and memory, and opening a target's files safely.

pub mod cgroups;
mod handle;
mod layers;
pub mod leases;
mod locator;
pub mod maps;
pub mod memory;
pub mod mounts;
pub mod residency;
pub mod tracee;

pub use mounts::{MountTable, Namespace, RecentMounts};
pub use tracee::is_alive;
