//! Starting ampd again, as the keeper or the fetcher.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};

use crate::support::resource_use::Counted;

/// The probes leave ampd's children alone.
pub fn spawn(arguments: &[&str], input: Stdio, output: Stdio) -> Result<Counted> {
    let mut command = Command::new("/proc/self/exe");
    // A group of its own spares it what the terminal sends to ours.
    command.arg0("ampd").args(arguments).current_dir("/").process_group(0);
    Counted::spawn(command.stdin(input).stdout(output).stderr(Stdio::null()))
        .context("ampd cannot start its helper process")
}
