//! A command of the advice suite, and the conditions that it runs in.

use std::path::PathBuf;
use std::process::Command;

pub struct Work {
    pub command: Command,
    /// What to evict before each run.
    pub files: PathBuf,
    pub limit: u64,
    /// A process that shares the cgroup, is not traced, and runs until the command ends.
    pub neighbour: Option<Command>,
}

impl Work {
    pub fn new(command: Command, files: PathBuf, limit: u64) -> Self {
        Self { command, files, limit, neighbour: None }
    }
}
