//! Three programs without and with ampd: a first run on a slow disk, a loop, and wasted readahead.

use std::time::Duration;

use ampd_tests::mounts::Mount;
use ampd_tests::sqlite::{DATABASE, Mix};
use ampd_tests::{GIB, KIB, MIB, Scratch, Trial};
use anyhow::{Result, ensure};

use crate::{readahead, tools};

const FILES: u64 = 4000;
const PROBES: u32 = 5000;
const PROBED_MIB: u64 = 512;
const PROBES_LIMIT_MIB: u64 = 128;

pub fn run() -> Result<()> {
    if !tools::is_rerun() {
        let programs = [
            ("AMPD_BIN", tools::release_ampd()?),
            ("AMPD_WORKLOAD", tools::release_workload()?),
            ("AMPD_SQLITE_MIX", tools::release_sqlite_mix()?),
        ];
        return tools::rerun_as_root(&programs);
    }
    ampd_tests::clean_up_on_interrupt();
    show_first_run()?;
    show_loop()?;
    show_wasted_readahead()
}

fn show_first_run() -> Result<()> {
    tools::apt_install(&["e2fsprogs", "mount"])?;
    println!(
        "=== A first run\ngrep searches {FILES} files on a disk that takes 1 ms over each request."
    );
    let scratch = Scratch::new()?;
    let disk = Mount::with_latency(&scratch, GIB, 128 * KIB, Duration::from_millis(1))?;
    disk.root.files("tree", FILES, 16 * KIB)?;
    let trial = Trial::new(disk.root.shell("grep -rqF needle-in-a-haystack tree || true"));
    compare(&disk.root, &trial.limit(GIB), &["--plain"])
}

fn show_loop() -> Result<()> {
    let scratch = Scratch::new()?;
    let sqlite = |action: &str| {
        let mut command = scratch.command(tools::sqlite_mix());
        command.arg(action);
        command
    };
    let Mix { scanned_rows, lookups, rounds, limit, .. } = Mix::FULL;
    println!("\n=== A loop\nMaking a database in {} ...", scratch.path().display());
    tools::run(&mut sqlite("create"))?;
    println!(
        "It holds {} MiB. SQLite gets {} MiB of memory for {rounds} rounds of a scan of \
         {scanned_rows} rows and {lookups} lookups.",
        scratch.join(DATABASE).metadata()?.len() / MIB,
        limit / MIB,
    );
    compare(&scratch, &Trial::new(sqlite("run")).limit(limit), &["--plain"])
}

fn show_wasted_readahead() -> Result<()> {
    let scratch = Scratch::new()?;
    scratch.file("table", PROBED_MIB * MIB)?;
    println!(
        "\n=== Wasted readahead\nA program with {PROBES_LIMIT_MIB} MiB of memory looks at {PROBES} \
         random pages of a mapped file of {PROBED_MIB} MiB."
    );
    let probes = scratch.workload(&format!("uniform table --via mmap --accesses {PROBES}"));
    let trial = Trial::new(probes).limit(PROBES_LIMIT_MIB * MIB);
    compare(&scratch, &trial, &["--plain", "--tune-readahead"])
}

fn compare(scratch: &Scratch, trial: &Trial, flags: &[&str]) -> Result<()> {
    println!("Running without ampd ...");
    let alone = trial.alone()?;
    println!("Running with ampd {} ...", flags.join(" "));
    let advised = trial.traced(flags)?;

    println!("\n{}", advised.ampd.stdout.trim_end());
    println!("\nOn a disk with {}:", readahead::describe(scratch.path()));
    println!("{:<14}{:>10}{:>18}", "", "time", "read from disk");
    let row = |label: &str, bytes: u64, time: Duration| {
        println!("{label:<14}{:>8.1} s{:>14} MiB", time.as_secs_f64(), bytes / MIB);
    };
    row("without ampd", alone.bytes_read, alone.elapsed);
    row("with ampd", advised.bytes_read(), advised.workload.elapsed);
    let reads = advised.bytes_read() as f64 / alone.bytes_read as f64;
    let time = advised.workload.elapsed.div_duration_f64(alone.elapsed);
    println!("{:<14}{time:>10.2}{reads:>18.2}", "ratio");
    ensure!(time.min(reads) < 1.0, "ampd saved nothing here; `sudo ampd doctor` may say why");
    Ok(())
}
