//! The advice suite: bytes read and time, with and without ampd, under the same limit.

use std::fs::{self, File};
use std::io;
use std::process::Command;
use std::time::Duration;

use ampd_tests::{Ampd, Cgroup, Finished, PAGE, Process, Report, evict, files_under};
use anyhow::{Context, Result};

use super::Args;
use super::advice_cases::{ALL, Case, LATENCY};
use super::data::Data;
use super::figures::{Samples, Table, mebibytes};
use super::work::Work;
use crate::tools::apt_install;

const COLUMNS: &[&str] = &[
    "workload",
    "limit, MiB",
    "MiB read alone",
    "with ampd",
    "ratio",
    "goal",
    "`opt` floor",
    "`nocache`",
    "seconds alone",
    "with ampd",
    "ratio",
];

/// One run. Its reads are those of the command, its neighbour and ampd together.
struct Run {
    bytes_read: u64,
    elapsed: Duration,
    stdout: String,
    report: Option<Report>,
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    let mut table = Table::new("Advice: median (least–greatest); ratios are of medians", COLUMNS);
    let mut latencies = None;
    for case in ALL.iter().filter(|case| args.selects(case.name)) {
        let work = (case.prepare)(data)?;
        if args.prepare {
            continue;
        }
        warm_the_disk(&work)?;
        let (mut alone, mut advised) = (Vec::new(), Vec::new());
        for _ in 0..args.runs.unwrap_or(3) {
            alone.push(measure(&work, &work.command, None).context(case.name)?);
            let mut run = measure(&work, &work.command, Some(&args.flags())).context(case.name)?;
            data.keep_report(case.name, &run.report.take().expect("ampd ran"))?;
            advised.push(run);
        }
        table.row(&row(args, data, case, &work, [&alone, &advised]).context(case.name)?);
        if case.name == LATENCY {
            latencies = Some([latency(&alone)?, latency(&advised)?]);
        }
    }
    drop(table);
    if let Some([alone, advised]) = latencies {
        let ratio = format!("{:.2}", advised.median() / alone.median());
        Table::new("The lookups' 99th-percentile latency, µs", &["alone", "with ampd", "ratio"])
            .row(&[alone.with_range(1), advised.with_range(1), ratio]);
    }
    Ok(())
}

fn row(
    args: &Args,
    data: &Data,
    case: &Case,
    work: &Work,
    runs: [&[Run]; 2],
) -> Result<Vec<String>> {
    let read = runs.map(mebibytes_read);
    let time =
        runs.map(|runs| Samples::from_iter(runs.iter().map(|run| run.elapsed.as_secs_f64())));
    let of_alone = |mebibytes: f64| format!("{:.2}", mebibytes / read[0].median());

    // Where there is nothing to win, there is nothing to compare.
    let compared = case.goal < 1.0 && case.name != LATENCY;
    let floor = (compared && !args.no_opt).then(|| opt_floor(data, work)).transpose()?;
    let nocache_runs = if compared { args.rival_runs.or(args.runs).unwrap_or(3) } else { 0 };
    let nocache = (nocache_runs > 0).then(|| under_nocache(work, nocache_runs)).transpose()?;
    Ok(vec![
        case.name.to_owned(),
        format!("{:.0}", mebibytes(work.limit)),
        read[0].with_range(0),
        read[1].with_range(0),
        of_alone(read[1].median()),
        format!("{:.2}", case.goal),
        floor.map(of_alone).unwrap_or_default(),
        nocache.map(of_alone).unwrap_or_default(),
        time[0].with_range(2),
        time[1].with_range(2),
        format!("{:.2}", time[1].median() / time[0].median()),
    ])
}

fn mebibytes_read(runs: &[Run]) -> Samples {
    runs.iter().map(|run| mebibytes(run.bytes_read)).collect()
}

fn latency(runs: &[Run]) -> Result<Samples> {
    runs.iter().map(|run| Ok(run.stdout.trim().parse::<f64>()?)).collect()
}

/// A disk or hypervisor may have a cache of its own, which would make the first run the slowest.
fn warm_the_disk(work: &Work) -> Result<()> {
    for path in files_under(&work.files)? {
        io::copy(&mut File::open(path)?, &mut io::sink())?;
    }
    Ok(())
}

/// Runs `command` cold in a fresh cgroup, with ampd attached if there are flags for it.
fn measure(work: &Work, command: &Command, flags: Option<&[&str]>) -> Result<Run> {
    evict(&work.files)?;
    let cgroup = Cgroup::new(work.limit)?;
    let held = |command| Process::held(command, Some(&cgroup));
    let mut process = held(command)?;
    let mut neighbour = work.neighbour.as_ref().map(held).transpose()?;
    let ampd = flags.map(|flags| Ampd::attach(process.id(), flags)).transpose()?;

    neighbour.as_mut().map(Process::release).transpose()?;
    process.release()?;
    let Finished { mut bytes_read, elapsed, stdout, .. } = process.wait()?.succeeded()?;
    bytes_read += neighbour.map_or(Ok(0), |neighbour| neighbour.bytes_read())?;
    let (ampd, report) = ampd.map(Ampd::finish).transpose()?.unzip();
    bytes_read += ampd.map_or(0, |ampd| ampd.bytes_read);
    Ok(Run { bytes_read, elapsed, stdout, report })
}

/// The mebibytes that Belady's policy would read if the whole limit were page cache.
fn opt_floor(data: &Data, work: &Work) -> Result<f64> {
    let recording = data.output()?.join("floor.ampd");
    let path = recording.to_str().context("the data directory's name is not UTF-8")?;
    measure(work, &work.command, Some(&["--observe", "--exact", "--record", path]))?;
    let cache = (work.limit / PAGE).to_string();
    let simulate = ["simulate", path, "--policy", "opt", "--cache", &cache, "--json"];
    let simulated = ampd_tests::run(ampd_tests::ampd().args(simulate))?.succeeded()?;
    fs::remove_file(&recording)?;
    let json: serde_json::Value = serde_json::from_str(&simulated.stdout)?;
    let misses = json["results"][0]["misses"].as_u64().context("the simulator gave no misses")?;
    Ok(mebibytes(misses * PAGE))
}

/// The median of the mebibytes read under `nocache`.
fn under_nocache(work: &Work, runs: u32) -> Result<f64> {
    apt_install(&["nocache"])?;
    let command = ampd_tests::wrap(&["nocache"], &work.command);
    let runs: Result<Vec<Run>> = (0..runs).map(|_| measure(work, &command, None)).collect();
    Ok(mebibytes_read(&runs?).median())
}
