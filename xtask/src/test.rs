//! Installs what the tests need, builds them as the user, and runs them as root.

use std::ffi::{OsStr, OsString};
use std::process::Command;

use ampd_tests::mounts::Mount;
use ampd_tests::{GIB, Scratch, locate, runtimes};
use anyhow::Result;

use crate::readahead::Readahead;
use crate::tools;

/// Debian packages, by the tests that need them.
const PACKAGES: &[&[&str]] = &[
    // Real programs, and stacks to check ours against
    &["sqlite3", "strace", "binutils"],
    // Programs in each language
    &["gcc", "g++", "libc6-dev", "musl-tools", "golang-go", "python3", "default-jdk-headless"],
    &["liblucene8-java", "python3-numpy", "python3-greenlet", "libpython3-dev"],
    // Filesystems and containers
    &["e2fsprogs", "xfsprogs", "btrfs-progs", "bindfs", "squashfs-tools", "mount", "util-linux"],
    // Debug files and the manual
    &["dwz", "debuginfod", "iproute2", "xz-utils", "man-db"],
    // The dashboard, the HTML report and metrics
    &["tmux", "chromium", "chromium-driver", "prometheus", "python3-jsonschema", "curl"],
];

/// The hidden task that takes [`OnDevice`].
pub const ON_DEVICE: &str = "test-on-device";
const DEVICE_BYTES: u64 = 16 * GIB;

#[derive(clap::Args)]
pub struct Args {
    /// Put the tests' files on a loop device with this readahead, such as 128K. Give it first
    #[arg(long, value_name = "SIZE")]
    readahead: Option<Readahead>,
    /// Arguments for `cargo test`, such as `--test advice` or part of a test's name
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    cargo_arguments: Vec<String>,
}

#[derive(clap::Args)]
pub struct OnDevice {
    readahead: Readahead,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<()> {
    tools::apt_install(&PACKAGES.concat())?;
    if locate::on_path("node").is_none() {
        tools::apt_install(&["nodejs"])?;
    }
    install_runtimes()?;
    let mut settings = tools::settings();
    settings.push(("AMPD_BIN".into(), tools::release_ampd()?.into()));
    let settings: Vec<_> = settings.iter().map(|(name, value)| (&**name, &**value)).collect();

    // Cargo stays the user, and appends each test binary to this command.
    let mut root = tools::as_root("env", &settings);
    root.args(["-u", "SUDO_UID", "-u", "SUDO_GID", "-u", "SUDO_USER"]);
    if let Some(readahead) = args.readahead {
        root.arg(std::env::current_exe()?).args([ON_DEVICE, &readahead.to_string(), "--"]);
    }
    let words = [root.get_program()].into_iter().chain(root.get_args());
    let runner = serde_json::to_string(&Vec::from_iter(words.map(OsStr::to_string_lossy)))?;
    let mut cargo = tools::cargo();
    cargo.args(["test", "--workspace", "--locked", "--no-fail-fast", "--config"]);
    cargo.arg(format!("target.'cfg(unix)'.runner = {runner}"));
    // The command line is too long to be worth showing.
    tools::run(cargo.args(args.cargo_arguments)).map_err(|_| anyhow::anyhow!("the tests failed"))
}

/// The long tests are ignored, and so are those for a guest. Their names tell them apart.
pub fn run_long() -> Result<()> {
    let cargo_arguments = ["--tests", "--", "--ignored", "at_length"].map(String::from).into();
    run(Args { readahead: None, cargo_arguments })
}

/// Without micromamba, the tests that need these are skipped.
fn install_runtimes() -> Result<()> {
    for package in [
        &runtimes::PYTHONS[..],
        &runtimes::JAVAS,
        &[runtimes::OLD_PYTHON, runtimes::GO, runtimes::ARROW],
    ]
    .concat()
    {
        tools::conda_install(&runtimes::prefix(package), &[package])?;
    }
    Ok(())
}

/// Each test binary gets a device of its own, since mounting needs root and cargo stays the user.
pub fn run_on_device(args: OnDevice) -> Result<()> {
    ampd_tests::clean_up_on_interrupt();
    let outside = Scratch::new()?;
    let disk = Mount::with_readahead(&outside, DEVICE_BYTES, args.readahead.bytes)?;
    let mut test = Command::new(&args.command[0]);
    tools::run(test.args(&args.command[1..]).env("AMPD_SCRATCH", disk.root.path()))
}
