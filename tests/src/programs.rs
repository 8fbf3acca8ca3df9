//! The small programs in `tests/programs`, and running programs without privileges.

use std::process::Command;

use crate::{Result, Scratch, locate, run, wrap};

/// The user and group ID of `nobody`.
pub const NOBODY: u32 = 65_534;

/// Runs a build script in `scratch`. `$SOURCES` is the directory of the programs' sources.
pub fn build(scratch: &Scratch, script: &str) -> Result {
    let sources = locate::workspace().join("tests/programs");
    run(scratch.shell(script).env("SOURCES", sources))?.succeeded().map(drop)
}

/// `command`, run by `nobody`. Its program must be somewhere that anyone can reach.
pub fn as_nobody(command: &Command) -> Command {
    let id = NOBODY.to_string();
    wrap(&["setpriv", "--reuid", &id, "--regid", &id, "--clear-groups"], command)
}
