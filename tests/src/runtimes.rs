//! Language runtimes from conda-forge, which `cargo xtask test` installs if micromamba is there.

use std::path::PathBuf;

use crate::locate;

/// The packages, with their versions.
#[rustfmt::skip]
pub const PYTHONS: [&str; 8] = [
    "python=3.10", "python=3.11", "python=3.12", "python=3.13", "python=3.14", "python=3.15",
    "python-freethreading=3.13", "python-freethreading=3.14",
];
/// ampd does not read its frames.
pub const OLD_PYTHON: &str = "python=3.9";
/// Debian has 17. These stand for the three later layouts of compiled code.
pub const JAVAS: [&str; 3] = ["openjdk=21", "openjdk=23", "openjdk=25"];
/// Debian has 1.19.
pub const GO: &str = "go-nocgo=1.26";

/// It comes with a Python.
pub const ARROW: &str = "pyarrow-core=25";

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
