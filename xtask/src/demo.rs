//! Two programs that are short of memory, without and with ampd: a loop, and wasted readahead.

use std::time::Duration;

use ampd_tests::sqlite::{DATABASE, Mix};
use ampd_tests::{MIB, Scratch, Trial};
use anyhow::{Result, ensure};

use crate::{readahead, tools};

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
    show_loop()?;
    show_wasted_readahead()
}

fn show_loop() -> Result<()> {
    let scratch = Scratch::new()?;
    let sqlite = |action: &str| {
        let mut command = scratch.command(tools::sqlite_mix());
        command.arg(action);
        command
    };
    let Mix { scanned_rows, lookups, rounds, limit, .. } = Mix::FULL;
    println!("=== A loop\nMaking a database in {} ...", scratch.path().display());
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
    println!("{:<14}{:>16}{:>10}", "", "read from disk", "time");
    let row = |label: &str, bytes: u64, time: Duration| {
        println!("{label:<14}{:>12} MiB{:>8.1} s", bytes / MIB, time.as_secs_f64());
    };
    row("without ampd", alone.bytes_read, alone.elapsed);
    row("with ampd", advised.bytes_read(), advised.workload.elapsed);
    let reads = advised.bytes_read() as f64 / alone.bytes_read as f64;
    let time = advised.workload.elapsed.div_duration_f64(alone.elapsed);
    println!("{:<14}{reads:>16.2}{time:>10.2}", "ratio");
    ensure!(reads < 1.0, "ampd saved no reads here; `sudo ampd doctor` may say why");
    Ok(())
}
