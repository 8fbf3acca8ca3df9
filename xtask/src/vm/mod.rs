//! Runs the live tests on Debian's kernels in QEMU, under cgroup v2, with MGLRU off and on.

mod disk;
mod kernel;
mod qemu;

use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};

use self::disk::Disk;
use self::kernel::Kernel;
use crate::tools;

const PACKAGES: [&str; 4] = ["qemu-system-x86", "busybox-static", "e2fsprogs", "util-linux"];

#[derive(clap::Args)]
pub struct Args {
    /// A Debian kernel series, or the path of a kernel with ext4 and NVMe built in
    #[arg(long = "kernel", value_delimiter = ',', default_value = "6.1,6.12")]
    kernels: Vec<String>,
    /// Whether the multi-generational LRU is enabled
    #[arg(long, value_delimiter = ',', default_value = "off,on")]
    mglru: Vec<Switch>,
    /// The files of tests/tests to run
    #[arg(long = "test", value_delimiter = ',', default_value = "kernel,vm,fentry")]
    tests: Vec<String>,
    /// Run only the tests whose names contain this
    #[arg(long, default_value = "")]
    filter: String,
    /// Run this shell command in place of the tests; `ampd` and `workload` are on its PATH
    #[arg(long, value_name = "COMMAND", conflicts_with_all = ["tests", "filter"])]
    run: Option<String>,
    /// Boot systemd, and test the packaged unit in place of the tests
    #[arg(long, conflicts_with_all = ["tests", "filter", "run"])]
    service: bool,
    /// Another program to put in the guest, with its libraries
    #[arg(long, value_name = "PROGRAM")]
    with: Vec<PathBuf>,
    /// How long one guest may run
    #[arg(long, default_value = "10m")]
    timeout: humantime::Duration,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Switch {
    Off,
    On,
}

pub fn run(args: Args) -> Result<()> {
    tools::apt_install(&PACKAGES)?;
    let kernels: Vec<Kernel> =
        args.kernels.iter().map(|name| Kernel::get(name)).collect::<Result<_>>()?;
    let disk = Disk::new()?;
    disk.install(&tools::release_ampd()?, "ampd")?;
    disk.install(&tools::release_workload()?, "workload")?;
    for program in &args.with {
        disk.install_from_path(program)?;
    }
    let image = if args.service {
        install_systemd(&disk)?;
        disk.seal(include_str!("systemd-init.sh"), include_str!("service-test.sh"))?
    } else {
        let job = args.run.clone().map_or_else(|| install_tests(&disk, &args), Ok)?;
        disk.seal(include_str!("init.sh"), &job)?
    };

    let mut summary = Vec::new();
    for kernel in &kernels {
        for &mglru in &args.mglru {
            let started = Instant::now();
            let outcome = qemu::boot(kernel, &image, mglru == Switch::On, args.timeout.into());
            let switch = if mglru == Switch::On { "on" } else { "off" };
            let seconds = started.elapsed().as_secs();
            summary.push((format!("{}, MGLRU {switch}, {seconds} s", kernel.name), outcome));
        }
    }
    for (guest, outcome) in &summary {
        match outcome {
            Ok(()) => println!("{guest}: passed"),
            Err(error) => println!("{guest}: FAILED: {error:#}"),
        }
    }
    ensure!(summary.iter().all(|(_, outcome)| outcome.is_ok()), "not every guest passed");
    Ok(())
}

fn install_systemd(disk: &Disk) -> Result<()> {
    tools::apt_install(&["systemd"])?;
    disk.install("/lib/systemd/systemd".as_ref(), "systemd")?;
    disk.install_from_path("systemctl".as_ref())?;
    let unit = tools::workspace().join("packaging/ampd@.service");
    disk.copy(&unit, "/etc/systemd/system/ampd@.service".as_ref())
}

/// Builds the tests, and returns the script that runs them all and fails if any does.
fn install_tests(disk: &Disk, args: &Args) -> Result<String> {
    let mut cargo = tools::cargo();
    cargo.args(["test", "--workspace", "--locked", "--no-run"]);
    cargo.arg("--message-format=json-render-diagnostics");
    cargo.args(args.tests.iter().map(|name| format!("--test={name}")));
    let filter = args.filter.replace('\'', "");
    let mut script = String::from("status=0\n");
    for line in tools::output(&mut cargo)?.lines() {
        let message: serde_json::Value = serde_json::from_str(line)?;
        if message["profile"]["test"] == true
            && let Some(program) = message["executable"].as_str()
            && let Some(name) = message["target"]["name"].as_str()
        {
            disk.install(program.as_ref(), &format!("test-{name}"))?;
            script += &format!(
                "test-{name} --test-threads=1 --include-ignored --nocapture '{filter}' || status=1\n"
            );
        }
    }
    ensure!(script.lines().count() > 1, "cargo built no tests");
    Ok(script + "exit $status\n")
}
