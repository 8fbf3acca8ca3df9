//! Installs ampd as a user would, into a temporary directory, and uses it there.

use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::{Ampd, MIB, Scratch};
use anyhow::{Result, ensure};

use super::portable::Portable;
use crate::arch::Arch;
use crate::tools::{self, workspace};
use crate::vm::disk;

/// The libraries that are published beside ampd.
const LIBRARIES: [&str; 2] = ["ampd-ebpf", "ampd-policies"];

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Way {
    /// The Debian package
    Deb,
    /// The RPM
    Rpm,
    /// The tarball, in a root with no C library
    Tarball,
    /// `cargo install --git`, of the last commit
    Git,
    /// `cargo install`, of the crates that `cargo package` makes
    Crate,
}

pub fn install_and_profile(way: Way, package: &Path, portable: &Portable) -> Result<()> {
    let scratch = Scratch::new()?;
    let prefix = scratch.join("usr");
    match way {
        Way::Deb => {
            tools::output(Command::new("apt-get").args(["--simulate", "install"]).arg(package))?;
            tools::run(scratch.command("dpkg-deb").arg("--extract").arg(package).arg("."))?;
        }
        Way::Rpm => {
            let mut rpm = scratch.command("rpm");
            rpm.args(["--install", "--force-debian", "--dbpath"]).arg(scratch.join("database"));
            rpm.args(["--badreloc", "--relocate"]).arg(format!("/usr={}", prefix.display()));
            tools::run(rpm.arg(&portable.rpm))?;
        }
        Way::Tarball => {
            tools::run(
                scratch.command("tar").args(["--strip-components=1", "-xf"]).arg(&portable.tarball),
            )?;
            return advise_without_libraries(&scratch);
        }
        Way::Git => {
            let url = format!("file://{}", workspace().display());
            tools::run(install(&scratch, &prefix).args(["--git", &url, "ampd"]))?;
        }
        Way::Crate => {
            let source = unpack_crates(&scratch)?;
            tools::run(install(&scratch, &prefix).arg("--path").arg(source))?;
        }
    }
    profile_a_loop(&scratch, &prefix.join("bin/ampd"))?;
    println!("{way:?}: the installed ampd found the loop");
    Ok(())
}

/// The libraries come from the workspace's release build, where their features agree.
fn install(scratch: &Scratch, prefix: &Path) -> Command {
    let mut cargo = tools::cargo();
    cargo.current_dir(scratch.path()).args(["install", "--locked", "--root"]).arg(prefix);
    cargo.arg("--target-dir").arg(tools::target_directory());
    cargo
}

/// Unpacks the packaged crates, standing in for a registry, and returns ampd's directory.
fn unpack_crates(scratch: &Scratch) -> Result<PathBuf> {
    let crates = ["ampd"].iter().chain(&LIBRARIES);
    let mut package = tools::cargo();
    package.args(["package", "--locked", "--no-verify", "--allow-dirty"]);
    tools::run(package.args(crates.clone().map(|name| format!("--package={name}"))))?;
    let versioned = |name: &str| format!("{name}-{}", env!("CARGO_PKG_VERSION"));
    for name in crates {
        let archive = tools::target_directory().join(format!("package/{}.crate", versioned(name)));
        tools::run(scratch.command("tar").arg("-xzmf").arg(archive))?;
    }
    let source = scratch.join(versioned("ampd"));
    let mut manifest = std::fs::read_to_string(source.join("Cargo.toml"))?;
    for name in LIBRARIES {
        manifest += &format!("\n[patch.crates-io.{name}]\npath = \"../{}\"\n", versioned(name));
    }
    std::fs::write(source.join("Cargo.toml"), manifest)?;
    // Only the two patched entries of the packaged lock file change.
    tools::run(tools::cargo().current_dir(&source).args(["update", "--quiet", "--workspace"]))?;
    Ok(source)
}

fn profile_a_loop(scratch: &Scratch, ampd: &Path) -> Result<()> {
    let data = scratch.file("data", 16 * MIB)?;
    let mut command = tools::as_root(ampd, &[]);
    command.arg("--observe").current_dir(scratch.path());
    let (_, report) = Ampd::spawn(command, Some(&scratch.dd_loop("data", 4)))?.finish()?;
    let contexts = report.on("data");
    ensure!(
        contexts.iter().any(|context| context.pattern == "loop" && context.stack_complete),
        "{ampd:?} found no loop over {data:?}:\n{report}"
    );
    Ok(())
}

/// The root has ampd, a static BusyBox for the loop, and what the kernel provides.
fn advise_without_libraries(root: &Scratch) -> Result<()> {
    const ENTER: &str = r#"
        for kernel in dev proc sys; do mkdir -p $kernel; mount --rbind /$kernel $kernel; done
        mount --rbind "$PWD" "$PWD"
        exec /usr/sbin/chroot "$PWD" /bin/ampd "$@""#;
    const LOOP: &str =
        "for pass in 1 2 3 4 5 6 7 8; do dd if=/data of=/dev/null bs=1M; sleep 0.2; done";
    std::fs::copy(disk::busybox(Arch::default())?, root.join("bin/busybox"))?;
    root.file("data", 96 * MIB)?;
    let ampd = |words: &[&str]| {
        let mut unshare = tools::as_root("unshare", &[]);
        unshare.args(["--mount", "sh", "-ec", ENTER, "sh"]).args(words).current_dir(root.path());
        tools::output(&mut unshare)
    };
    ampd(&["doctor", "--directory", "/"])?;
    ampd_tests::evict(&root.join("data"))?;
    let report = ampd(&[
        "--memory-limit",
        "64M",
        "--format",
        "json",
        "--",
        "/bin/busybox",
        "sh",
        "-c",
        LOOP,
    ])?;
    let totals = &serde_json::from_str::<serde_json::Value>(&report)?["totals"];
    ensure!(totals["pages_dropped"].as_u64() > Some(0), "the loop got no advice: {report}");
    println!("Tarball: with no C library, ampd passed its doctor and advised the loop: {totals}");
    Ok(())
}
