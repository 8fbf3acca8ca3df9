//! What every task needs: running commands, building, installing, and becoming root.

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

pub use ampd_tests::locate::workspace;
use anyhow::{Context, Result, ensure};

/// Runs a command on our terminal. It must succeed.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(status.success(), "{command:?} ended with {status}");
    Ok(())
}

/// Runs a command, which must succeed, and returns its standard output.
pub fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} ended with {}:\n{complaint}", output.status);
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The cargo that is running us, in the workspace.
pub fn cargo() -> Command {
    in_workspace(Command::new(env::var_os("CARGO").unwrap_or("cargo".into())))
}

/// Debian's `cargo` or `cargo-clippy`, which has standard libraries that rustup may lack.
pub fn debian_cargo(program: &str) -> Command {
    let mut command = in_workspace(Command::new(format!("/usr/bin/{program}")));
    command
        .env("CARGO", "/usr/bin/cargo")
        .env("RUSTC", "/usr/bin/rustc")
        .env_remove("LD_LIBRARY_PATH");
    command
}

fn in_workspace(mut command: Command) -> Command {
    command.current_dir(workspace());
    // `cargo run` describes xtask in these. Build scripts that watch them would run again.
    for (name, _) in env::vars_os() {
        let describes_xtask =
            |name: &str| name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_");
        if name.to_str().is_some_and(describes_xtask) {
            command.env_remove(name);
        }
    }
    command
}

/// Cargo's output directory.
pub fn target_directory() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or("target".into()))
}

/// Builds one binary of a package with optimisation, and returns its path.
pub fn build_release(package: &str, binary: &str) -> Result<PathBuf> {
    run(cargo().args(["build", "--release", "--locked", "--package", package, "--bin", binary]))?;
    Ok(target_directory().join("release").join(binary))
}

/// A release build of ampd: the one that `AMPD_BIN` names, or else a fresh one.
pub fn release_ampd() -> Result<PathBuf> {
    env::var_os("AMPD_BIN").map_or_else(|| build_release("ampd", "ampd"), |path| Ok(path.into()))
}

/// A release build of the workload: the one that `AMPD_WORKLOAD` names, or else a fresh one.
pub fn release_workload() -> Result<PathBuf> {
    let build = || build_release("ampd-tests", "workload");
    env::var_os("AMPD_WORKLOAD").map_or_else(build, |path| Ok(path.into()))
}

/// A release build of the sqlite3 mix on a bundled SQLite, unless `AMPD_SQLITE_MIX` names one.
pub fn release_sqlite_mix() -> Result<PathBuf> {
    if env::var_os("AMPD_SQLITE_MIX").is_none() {
        let what =
            ["--package", "ampd-tests", "--bin", "sqlite-mix", "--features", "bundled-sqlite"];
        run(cargo().args(["build", "--release", "--locked"]).args(what))?;
    }
    Ok(sqlite_mix())
}

/// Where [`release_sqlite_mix`] puts it.
pub fn sqlite_mix() -> PathBuf {
    let built = || target_directory().join("release/sqlite-mix");
    env::var_os("AMPD_SQLITE_MIX").map_or_else(built, PathBuf::from)
}

/// Becomes this same task again, as root, with more variables, such as programs built as the user.
pub fn rerun_as_root(more: &[(&str, PathBuf)]) -> Result<()> {
    let mut variables = settings();
    variables.extend(more.iter().map(|(name, value)| (name.to_string(), value.into())));
    variables.push((RERUN.into(), "1".into()));
    let variables: Vec<_> = variables.iter().map(|(name, value)| (&**name, &**value)).collect();
    let error = as_root(env::current_exe()?, &variables).args(env::args_os().skip(1)).exec();
    Err(error).context("cannot become root: install sudo, or run this as root")
}

const RERUN: &str = "XTASK_RERUN";

/// Whether [`rerun_as_root`] started us.
pub fn is_rerun() -> bool {
    env::var_os(RERUN).is_some()
}

/// The variables that must survive sudo: the harness's, and those that find tools and registries.
pub fn settings() -> Vec<(String, OsString)> {
    let is_setting = |name: &str| {
        ["CI", "CARGO", "CARGO_HOME", "CARGO_TARGET_DIR", "PIP_INDEX_URL"].contains(&name)
            || ["AMPD_", "INSTA_", "RUSTUP_"].iter().any(|prefix| name.starts_with(prefix))
    };
    let variables =
        env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    let mut settings: Vec<_> = variables.filter(|(name, _)| is_setting(name)).collect();
    let mut path = env::var_os("PATH").unwrap_or_default();
    path.push(":/usr/sbin:/sbin");
    settings.push(("PATH".into(), path));
    settings
}

/// Whether we are root.
pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

/// A command that runs as root with `variables` set, through sudo unless we are root already.
pub fn as_root(program: impl AsRef<OsStr>, variables: &[(&str, &OsStr)]) -> Command {
    let mut command = Command::new(if is_root() { "env" } else { "sudo" });
    if !is_root() {
        command.arg("env");
    }
    for (name, value) in variables {
        command.arg([name.as_ref(), *value].join("=".as_ref()));
    }
    command.arg(program);
    command
}

/// Installs packages of conda-forge in `prefix`, unless that is done. False without micromamba.
pub fn conda_install(prefix: &Path, packages: &[&str]) -> Result<bool> {
    if !prefix.join("bin").exists() {
        let Some(micromamba) = ampd_tests::locate::on_path("micromamba") else { return Ok(false) };
        let mut create = Command::new(micromamba);
        create.args(["create", "--quiet", "--yes", "--override-channels", "-c", "conda-forge"]);
        run(create.arg("--prefix").arg(prefix).args(packages))?;
    }
    Ok(true)
}

/// Installs those of the Debian packages that are missing, says so first, and starts no service.
pub fn apt_install(packages: &[&str]) -> Result<()> {
    if ampd_tests::locate::on_path("apt-get").is_none() {
        eprintln!("No apt-get here. Install these by their local names: {}", packages.join(" "));
        return Ok(());
    }
    let missing: Vec<&str> = packages.iter().copied().filter(|name| !is_installed(name)).collect();
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("Installing with apt-get: {}", missing.join(" "));
    let script = include_str!("apt-install.sh");
    run(as_root("sh", &[]).args(["-c", script, "apt-install"]).args(missing))
}

fn is_installed(package: &str) -> bool {
    output(Command::new("dpkg-query").args(["--show", "--showformat=${db:Status-Status}", package]))
        .is_ok_and(|status| status.starts_with("installed"))
}
