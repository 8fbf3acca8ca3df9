//! A long run with many files, processes and stacks, in which memory and descriptors must level off.

use std::fs;
use std::thread;
use std::time::Instant;

use ampd_tests::{Ampd, Cgroup, MIB, PAGE, content, evict};
use anyhow::{Context, Result};

use super::Args;
use super::data::Data;
use super::figures::{Table, mebibytes};

pub const NAME: &str = "soak";

const DIRECTORIES: u32 = 2000;
const FILES_PER_DIRECTORY: u32 = 100;
const PROCESSES: u32 = 10_000;
const STACKS: u32 = 5000;
const ROWS: u32 = 10;

pub fn run(args: &Args, data: &Data) -> Result<()> {
    if !args.selects(NAME) {
        return Ok(());
    }
    let set = data.set("soak", |set| {
        let mut page = [0; PAGE as usize];
        content::fill(&mut page, 0);
        for directory in (0..DIRECTORIES).map(|number| set.join(number.to_string())) {
            fs::create_dir(&directory)?;
            (0..FILES_PER_DIRECTORY)
                .try_for_each(|file| fs::write(directory.join(file.to_string()), page))?;
        }
        Ok(())
    })?;
    if args.prepare {
        return Ok(());
    }

    evict(set.path())?;
    let cgroup = Cgroup::new(256 * MIB)?;
    let path = cgroup.path().to_str().context("the cgroup's name is not UTF-8")?;
    let ampd = Ampd::start(&[&["--cgroup", path], &args.flags()[..]].concat())?;
    let mut table = Table::new(
        "Soak: 200,000 files, 10,000 short processes and 5,000 stacks in 256 MiB",
        &["seconds", "processes so far", "resident MiB", "kernel maps, MiB", "descriptors"],
    );
    let start = Instant::now();
    for number in 1..=PROCESSES {
        // Half of the directories are read from one stack, which loops and so gets advice.
        let stacks = if number % 2 == 0 { 1 } else { STACKS };
        let directory = number % DIRECTORIES;
        let mut reader =
            set.workload(&format!("loop {directory} --stacks {stacks} --seed {number}"));
        cgroup.admit(&mut reader)?;
        ampd_tests::run(&mut reader)?.succeeded()?;
        thread::sleep((args.duration * number / PROCESSES).saturating_sub(start.elapsed()));
        if number % (PROCESSES / ROWS) == 0 {
            table.row(&[
                start.elapsed().as_secs().to_string(),
                number.to_string(),
                format!("{:.1}", mebibytes(ampd.process.resident()?)),
                format!("{:.1}", mebibytes(ampd.process.kernel_map_bytes()?)),
                ampd.process.descriptors()?.len().to_string(),
            ]);
        }
    }
    drop(table);

    let (ampd, report) = ampd.stop()?;
    data.keep_report(NAME, &report)?;
    println!(
        "{} contexts, {:.1}% whole stacks, {} events lost, {:.1} s of CPU, {:.1} MiB resident at most.",
        report.contexts.len(),
        100.0 * report.whole_stacks(),
        report.totals.events_lost,
        ampd.cpu.as_secs_f64(),
        mebibytes(ampd.peak_resident),
    );
    Ok(())
}
