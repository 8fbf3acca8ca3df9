//! Runs the live tests on Debian's kernels in QEMU, under cgroup v2, with MGLRU off and on.

pub mod disk;
pub mod kernel;
pub mod qemu;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Result, ensure};

use self::disk::{Disk, Image};
use self::kernel::Kernel;
use self::qemu::Guest;
use crate::arch::Arch;
use crate::tools;

pub const INIT: &str = include_str!("init.sh");
pub const SYSTEMD_INIT: &str = include_str!("systemd-init.sh");

#[derive(clap::Args)]
pub struct Args {
    /// The guest's processor
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
    /// A Debian kernel series, or the path of a kernel with ext4 and NVMe built in
    #[arg(long = "kernel", value_delimiter = ',', default_value = "6.1,6.12")]
    #[arg(default_values_if("arch", "arm64", ["6.1", "6.12-16k"]))]
    kernels: Vec<String>,
    /// Whether the multi-generational LRU is enabled
    #[arg(long, value_delimiter = ',', default_value = "off,on")]
    mglru: Vec<Switch>,
    /// The files of tests/tests to run
    #[arg(long = "test", value_delimiter = ',', default_value = "kernel,vm,fentry,host")]
    tests: Vec<String>,
    /// Run only the tests whose names contain one of these
    #[arg(long, value_delimiter = ',')]
    filter: Vec<String>,
    /// Run this shell command in place of the tests; `ampd` and `workload` are on its PATH
    #[arg(long, value_name = "COMMAND", conflicts_with_all = ["tests", "filter"])]
    run: Option<String>,
    /// Boot systemd, and test the packaged unit in place of the tests
    #[arg(long, conflicts_with_all = ["tests", "filter", "run"])]
    service: bool,
    /// Another Debian package to put in the guest
    #[arg(long = "package", value_delimiter = ',')]
    packages: Vec<String>,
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
    qemu::install(args.arch)?;
    let kernels: Vec<Kernel> =
        args.kernels.iter().map(|name| Kernel::get(name, args.arch)).collect::<Result<_>>()?;
    let (image, timeout) = (&make_disk(&args)?, args.timeout.into());
    let guests = kernels.iter().flat_map(|kernel| {
        args.mglru.iter().map(move |&it| Guest {
            kernel,
            image,
            mglru: it == Switch::On,
            gibibytes: 1,
            timeout,
        })
    });
    boot_all(&Vec::from_iter(guests))
}

fn make_disk(args: &Args) -> Result<Image> {
    let disk = Disk::new(args.arch)?;
    args.packages.iter().try_for_each(|package| disk.add_packages(&[package]))?;
    args.with.iter().try_for_each(|program| disk.install_from_path(program))?;
    if args.service {
        disk.add_packages(&["systemd"])?;
        let unit = tools::workspace().join("packaging/ampd@.service");
        disk.copy(&unit, "/etc/systemd/system/ampd@.service".as_ref())?;
        return disk.seal(SYSTEMD_INIT, include_str!("service-test.sh"));
    }
    let job = args.run.clone().map_or_else(|| disk.install_tests(&args.tests, &args.filter), Ok)?;
    disk.seal(INIT, &job)
}

/// Each guest takes one core. The console of a lone one is shown as it goes, and else at its end.
pub fn boot_all(guests: &[Guest]) -> Result<()> {
    let (waiting, summary) = (Mutex::new(guests.iter()), Mutex::new(Vec::new()));
    let work = || {
        while let Some(guest) = waiting.lock().ok().and_then(|mut it| it.next()) {
            let (started, mut console) = (Instant::now(), String::new());
            let outcome = guest.boot(|line| {
                if guests.len() == 1 { println!("{line}") } else { console.extend([line, "\n"]) }
            });
            print!("{console}");
            let switch = if guest.mglru { "on" } else { "off" };
            let name =
                format!("{}, MGLRU {switch}, {} s", guest.kernel.name, started.elapsed().as_secs());
            summary.lock().into_iter().for_each(|mut it| {
                it.push((name.clone(), outcome.as_ref().err().map(|it| format!("{it:#}"))))
            });
        }
    };
    let cores = std::thread::available_parallelism()?.get();
    std::thread::scope(|scope| (0..cores).for_each(|_| drop(scope.spawn(work))));
    let summary = summary.into_inner()?;
    for (guest, failure) in &summary {
        println!(
            "{guest}: {}",
            failure.as_ref().map_or("passed".into(), |why| format!("FAILED: {why}"))
        );
    }
    ensure!(summary.iter().all(|(_, failure)| failure.is_none()), "not every guest passed");
    Ok(())
}
