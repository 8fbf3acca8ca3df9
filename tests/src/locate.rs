//! Where the programs under test are.

use std::env;
use std::path::{Path, PathBuf};

/// The root of the source tree.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the tests are in a workspace")
}

/// The ampd binary: `AMPD_BIN`, or the one that cargo built beside the running program.
pub fn ampd() -> PathBuf {
    built("AMPD_BIN", "ampd")
}

/// The workload binary: `AMPD_WORKLOAD`, or the one that cargo built beside the running program.
pub fn workload() -> PathBuf {
    built("AMPD_WORKLOAD", "workload")
}

/// The first file of this name on `PATH`.
pub fn on_path(program: &str) -> Option<PathBuf> {
    let directories = env::var_os("PATH")?;
    env::split_paths(&directories).map(|dir| dir.join(program)).find(|path| path.is_file())
}

/// The directory of the running program, or the one above it for a test in cargo's `deps`.
pub fn build_directory() -> PathBuf {
    let mut directory = env::current_exe().expect("procfs is mounted");
    directory.pop();
    if directory.ends_with("deps") {
        directory.pop();
    }
    directory
}

fn built(variable: &str, name: &str) -> PathBuf {
    let named = env::var_os(variable).and_then(|path| std::path::absolute(path).ok());
    named.unwrap_or_else(|| build_directory().join(name))
}
