//! Language runtimes from conda-forge, which `cargo xtask test` installs if micromamba is there.

use std::path::PathBuf;

use crate::locate;

/// The packages, with their versions.
pub const PYTHONS: [&str; 5] =
    ["python=3.10", "python=3.11", "python=3.12", "python=3.13", "python=3.14"];
/// Those whose frames ampd does not read.
pub const OTHER_PYTHONS: [&str; 2] = ["python=3.9", "python-freethreading=3.14"];
/// Debian has 17.
pub const JAVAS: [&str; 2] = ["openjdk=21", "openjdk=25"];

/// Where a package is installed.
pub fn prefix(package: &str) -> PathBuf {
    locate::build_directory().with_file_name("conda").join(package.replace('=', "-"))
}

/// A program of a package, or why there is none.
pub fn program(package: &str, name: &str) -> Result<PathBuf, String> {
    let path = Some(prefix(package).join("bin").join(name)).filter(|path| path.exists());
    path.ok_or_else(|| {
        format!("{package} is not installed; run `cargo xtask test` with micromamba")
    })
}
