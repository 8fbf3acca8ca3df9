//! Installs what the tests need, builds them as the user, and runs them as root.

use std::ffi::OsStr;

use anyhow::Result;

use crate::tools;

/// Debian packages, by the tests that need them.
const PACKAGES: &[&[&str]] = &[
    // Real programs, and stacks to check ours against
    &["sqlite3", "strace", "binutils"],
    // Programs in each language
    &["gcc", "g++", "libc6-dev", "musl-tools", "golang-go", "python3", "default-jdk-headless"],
    // Filesystems and containers
    &["e2fsprogs", "xfsprogs", "btrfs-progs", "mount", "util-linux"],
    // Debug files and the manual
    &["dwz", "man-db"],
    // The dashboard, the HTML report and metrics
    &["tmux", "chromium", "chromium-driver", "prometheus", "python3-jsonschema", "curl"],
];

#[derive(clap::Args)]
pub struct Args {
    /// Arguments for `cargo test`, such as `--test advice` or part of a test's name
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    cargo_arguments: Vec<String>,
}

pub fn run(args: Args) -> Result<()> {
    tools::apt_install(&PACKAGES.concat())?;
    let mut settings = tools::settings();
    settings.push(("AMPD_BIN".into(), tools::release_ampd()?.into()));
    let settings: Vec<_> = settings.iter().map(|(name, value)| (&**name, &**value)).collect();

    // Cargo stays the user, and appends each test binary to this command.
    let mut root = tools::as_root("env", &settings);
    root.args(["-u", "SUDO_UID", "-u", "SUDO_GID", "-u", "SUDO_USER"]);
    let words = [root.get_program()].into_iter().chain(root.get_args());
    let runner = serde_json::to_string(&Vec::from_iter(words.map(OsStr::to_string_lossy)))?;
    let mut cargo = tools::cargo();
    cargo.args(["test", "--workspace", "--locked", "--no-fail-fast", "--config"]);
    cargo.arg(format!("target.'cfg(unix)'.runner = {runner}"));
    // The command line is too long to be worth showing.
    tools::run(cargo.args(args.cargo_arguments)).map_err(|_| anyhow::anyhow!("the tests failed"))
}
