//! `cargo xtask build-ebpf`: builds the object file that ships in the `ampd` package.
//!
//! The BPF target has no prebuilt library in rustup, so this uses Debian 12's toolchain.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::tools::{apt_install, cargo, debian_cargo, output, run as execute, target_directory};

const PACKAGES: [&str; 5] =
    ["rustc-web", "cargo-web", "rust-web-clippy", "libstd-rust-web-dev-bpf", "llvm-22-dev"];
const LLVM: &str = "/usr/lib/llvm-22/bin";
const LINKER_VERSION: &str = "0.13.0";
const TARGET: &str = "bpfel-unknown-none";
const OBJECT: &str = "userspace/bpf/probes.o";
/// Says what the object was built from and with, and what came out.
const STAMP: &str = "userspace/bpf/probes.stamp";

#[derive(clap::Args)]
pub struct Args {
    /// Change nothing: run clippy on the probes, rebuild them, and fail if the object is stale
    #[arg(long)]
    check: bool,
}

pub fn run(args: Args) -> Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().context("no workspace")?;
    apt_install(&PACKAGES)?;
    let linker = install_linker()?;
    if args.check {
        execute(probe_cargo("clippy", root, &linker).args(["--", "-D", "warnings"]))?;
    }
    execute(&mut probe_cargo("build", root, &linker))?;
    let built = target_directory().join(format!("probes/{TARGET}/probes/probes"));
    let stripped = built.with_extension("o");
    execute(
        Command::new(format!("{LLVM}/llvm-objcopy")).arg("--strip-debug").args([&built, &stripped]),
    )?;
    let object = std::fs::read(&stripped)?;

    let sources = format!("sources {}", source_hash(root)?);
    let compiler = output(Command::new("/usr/bin/rustc").arg("--version"))?;
    let stamp = |object: &[u8]| format!("{sources}\nobject {:x}\n", Sha256::digest(object));
    if !args.check {
        std::fs::write(root.join(OBJECT), &object)?;
        return Ok(std::fs::write(root.join(STAMP), stamp(&object) + &compiler)?);
    }
    let shipped = std::fs::read(root.join(OBJECT))?;
    let recorded = std::fs::read_to_string(root.join(STAMP))?;
    // Another compiler makes other bytes from the same sources; the hashes must still match.
    let is_comparable = recorded.ends_with(&compiler);
    ensure!(
        recorded.starts_with(&stamp(&shipped))
            && (!is_comparable || instructions(&root.join(OBJECT))? == instructions(&stripped)?),
        "{OBJECT} is stale; run `cargo xtask build-ebpf` and commit the result"
    );
    println!("{OBJECT} is up to date");
    Ok(())
}

/// The programs' code. Symbol names are left out, since they hold a hash of the checkout's path.
fn instructions(object: &Path) -> Result<Vec<String>> {
    let listing = output(Command::new(format!("{LLVM}/llvm-objdump")).arg("-d").arg(object))?;
    let mut opcodes: Vec<String> =
        listing.lines().filter_map(|line| Some(line.split('\t').nth(1)?.to_owned())).collect();
    // The linker orders functions by those names.
    opcodes.sort();
    ensure!(!opcodes.is_empty(), "{} holds no code", object.display());
    Ok(opcodes)
}

fn install_linker() -> Result<PathBuf> {
    let home = std::env::home_dir().context("no home directory")?;
    let tools = home.join(".cache/ampd-tools");
    let version = output(Command::new(tools.join("bin/bpf-linker")).arg("--version"));
    if !version.is_ok_and(|version| version.contains(LINKER_VERSION)) {
        println!("installing bpf-linker {LINKER_VERSION} in {}", tools.display());
        let path = format!("{LLVM}:{}", std::env::var("PATH")?);
        let mut install = cargo();
        install.args(["install", "bpf-linker", "--locked", "--version", LINKER_VERSION]);
        install.args(["--no-default-features", "--features", "llvm-22", "--root"]);
        execute(install.arg(&tools).env("PATH", path))?;
    }
    Ok(tools.join("bin"))
}

/// Debian's cargo, set up for the probes.
fn probe_cargo(task: &str, root: &Path, linker: &Path) -> Command {
    let home = std::env::home_dir().unwrap_or_default();
    let cargo_home = std::env::var_os("CARGO_HOME").map_or(home.join(".cargo"), PathBuf::from);
    let registries = std::fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten();
    let mut flags = OsString::from("--cfg=bpf_target_arch=\"x86_64\"\x1f-Clink-arg=--btf");
    // BTF keeps source paths, which should say nothing of the machine that built it.
    for directory in registries.flatten().map(|entry| entry.path()).chain([root.to_owned()]) {
        flags.push("\x1f--remap-path-prefix=");
        flags.push(directory);
        flags.push("=.");
    }
    let mut command = debian_cargo(if task == "clippy" { "cargo-clippy" } else { "cargo" });
    command.args([task, "--locked", "--package", "ampd-ebpf", "--bin", "probes"]);
    command.args(["--features", "probes", "--profile", "probes", "--target", TARGET]);
    command.arg("--target-dir").arg(target_directory().join("probes"));
    command.env("PATH", format!("{}:{LLVM}:/usr/bin:/bin", linker.display()));
    // aya-ebpf uses inline assembly, which is unstable for BPF.
    command.env("RUSTC_BOOTSTRAP", "1").env("CARGO_ENCODED_RUSTFLAGS", flags);
    command
}

fn source_hash(root: &Path) -> Result<String> {
    let mut files = vec![root.join("ebpf/Cargo.toml")];
    for directory in ["ebpf/src", "ebpf/src/probes"] {
        let entries = std::fs::read_dir(root.join(directory))?.flatten();
        files.extend(entries.map(|entry| entry.path()).filter(|path| path.is_file()));
    }
    files.sort();
    let mut hash = Sha256::new();
    for file in files {
        hash.update(std::fs::read(file)?);
    }
    Ok(format!("{:x}", hash.finalize()))
}
