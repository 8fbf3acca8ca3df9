//! The processes that ampd traces: finding them, starting them, and seeing files as they do.

mod advice_lock;
mod cgroup;
mod container;
mod credentials;
mod gate;
mod launch;
mod limit;
mod process;
#[cfg(test)]
mod tests;
mod user;
mod view;

pub use advice_lock::AdviceLock;
pub use cgroup::Cgroup;
pub use launch::Launch;
pub use limit::remove_leftovers;
pub use process::{check_pid, descendants, is_alive};
pub use view::View;
