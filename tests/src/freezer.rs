//! Freezing a process, on either version of cgroups.

use std::path::PathBuf;

use crate::cgroup::{directory_of, is_version_2, write};
use crate::{Cgroup, Result, wait_until};

/// Keeps a process frozen until it is dropped.
pub struct Frozen {
    pid: u32,
    home: PathBuf,
    _cgroup: Cgroup,
}

impl Frozen {
    /// Returns once the process is frozen.
    pub fn new(pid: u32) -> Result<Self> {
        let home = directory_of(pid, "freezer")?;
        let cgroup = Cgroup::create_in(&home)?;
        let (order, value, state, done) = match is_version_2() {
            true => ("cgroup.freeze", "1", "cgroup.events", "frozen 1"),
            false => ("freezer.state", "FROZEN", "freezer.state", "FROZEN"),
        };
        let (order, state) = (cgroup.path().join(order), cgroup.path().join(state));
        write(&cgroup.path().join("cgroup.procs"), &pid.to_string())?;
        let frozen = Self { pid, home, _cgroup: cgroup };
        write(&order, value)?;
        wait_until("the freeze", || Ok(std::fs::read_to_string(&state)?.contains(done)))?;
        Ok(frozen)
    }
}

impl Drop for Frozen {
    /// Leaving the cgroup thaws it.
    fn drop(&mut self) {
        if let Err(error) = write(&self.home.join("cgroup.procs"), &self.pid.to_string()) {
            eprintln!("cannot thaw process {}: {error:#}", self.pid);
        }
    }
}
