//! What ampd itself takes: time to start, CPU beside an idle target, memory for a huge footprint,
//! and the time for which it holds a thread.

use std::process::Command;
use std::thread;
use std::time::Duration;

use ampd_tests::keeper::{self, Keeper};
use ampd_tests::{Ampd, GIB, MIB, PAGE, Scratch, Trial, runtimes};
use anyhow::{Context, Result};

use super::Args;
use super::data::Data;
use super::figures::{Samples, Table, mebibytes};
use crate::tools;

const START_UP: &str = "resources/start-up";
const EMPTY: &str = "resources/empty-python";
const IDLE: &str = "resources/idle";
const HOLD: &str = "resources/hold";
/// conda-forge builds it with debug information.
const PYTHON: &str = "python=3.12";
const IDLE_TIME: Duration = Duration::from_secs(10);

/// Each workload with its sparse file.
const FOOTPRINTS: [(&str, &str); 2] = [("resources/10g", "10g"), ("resources/100g", "100g")];

pub fn names() -> impl Iterator<Item = &'static str> {
    [START_UP, EMPTY, IDLE, HOLD].into_iter().chain(FOOTPRINTS.map(|case| case.0))
}

/// Runs as the user, who owns the directory of runtimes.
pub fn install(args: &Args) -> Result<()> {
    if args.selects(EMPTY) {
        tools::conda_install(&runtimes::prefix(PYTHON), &[PYTHON])?;
    }
    Ok(())
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    if args.prepare {
        return Ok(());
    }
    if args.selects(START_UP) {
        let trial = Trial::new(Command::new("true"));
        let start_up = |_| Ok(trial.traced(&args.flags())?.startup.as_secs_f64());
        let seconds: Samples = (0..args.runs.unwrap_or(20)).map(start_up).collect::<Result<_>>()?;
        Table::new(
            "Seconds until ampd is tracing",
            &["workload", "median (least–greatest)", "goal"],
        )
        .row(&[START_UP.into(), seconds.with_range(2), "1".into()]);
    }
    if args.selects(EMPTY) {
        let python = runtimes::program(PYTHON, "python3").map_err(anyhow::Error::msg)?;
        let whole_run = |_| {
            let mut ampd = ampd_tests::ampd();
            let ampd = ampd.args(args.flags()).arg("--").arg(&python).args(["-c", "pass"]);
            Ok(ampd_tests::run(ampd)?.succeeded()?.elapsed.as_secs_f64())
        };
        let seconds: Samples =
            (0..args.runs.unwrap_or(20)).map(whole_run).collect::<Result<_>>()?;
        Table::new(
            "Seconds for `ampd -- python3 -c pass`",
            &["workload", "median (least–greatest)", "goal"],
        )
        .row(&[EMPTY.into(), seconds.with_range(2), "0.25".into()]);
    }
    if args.selects(IDLE) {
        let share = format!("{:.3}%", 100.0 * idle_share(args, data).context(IDLE)?);
        Table::new("ampd's CPU while the target idles", &["workload", "share of a core", "goal"])
            .row(&[IDLE.into(), share, "0.5%".into()]);
    }
    if args.selects(HOLD) {
        print_holds().context(HOLD)?;
    }
    let mut table = Table::new(
        "ampd's memory in MiB, for two passes over a sparse file in 4 GiB",
        &["workload", "GiB seen", "peak resident", "kernel maps", "total", "goal", "events lost"],
    );
    for (name, file) in FOOTPRINTS.into_iter().filter(|case| args.selects(case.0)) {
        table.row(&footprint(args, data, name, file).context(name)?);
    }
    Ok(())
}

/// The target idles after a loop that had advice, so that ampd has state to look after.
fn idle_share(args: &Args, data: &Data) -> Result<f64> {
    let set = data.synthetic()?;
    let trial = Trial::new(set.workload("loop 384m --paced")).cold(set.join("384m"));
    let (_cgroup, mut work) = trial.limit(256 * MIB).hold()?;
    let ampd = Ampd::attach(work.id(), &args.flags())?;
    work.release()?;
    work.passes(4)?;
    thread::sleep(Duration::from_secs(1));
    let before = ampd.process.cpu()?;
    thread::sleep(IDLE_TIME);
    let used = ampd.process.cpu()? - before;
    ampd.stop()?;
    Ok(used.div_duration_f64(IDLE_TIME))
}

fn footprint(args: &Args, data: &Data, name: &str, file: &str) -> Result<[String; 7]> {
    let set = data.synthetic()?;
    let reader =
        set.workload(&format!("loop {file} --via sendfile --block 1M --unchecked --paced"));
    let (_cgroup, mut work) = Trial::new(reader).cold(set.join(file)).limit(4 * GIB).hold()?;
    let ampd = Ampd::attach(work.id(), &args.flags())?;
    work.release()?;
    work.passes(2)?;
    let maps = ampd.process.kernel_map_bytes()?;
    let (ampd, report) = ampd.stop()?;
    ampd_tests::evict(&set.join(file))?;
    data.keep_report(name, &report)?;
    let seen = report.sum(|context| context.distinct_pages) * PAGE;
    let size = |bytes| format!("{:.1}", mebibytes(bytes));
    Ok([
        name.to_owned(),
        format!("{:.1}", seen as f64 / GIB as f64),
        size(ampd.peak_resident),
        size(maps),
        size(ampd.peak_resident + maps),
        "100".into(),
        report.totals.events_lost.to_string(),
    ])
}

/// Every thread is busy faulting or asleep, and the busy ones get a storm of signals.
fn print_holds() -> Result<()> {
    let scratch = Scratch::new()?;
    let path = scratch.file("data", 256 * MIB)?;
    keeper::build_careful(&scratch)?;
    let columns = ["threads", "median", "99th percentile", "greatest", "goal"];
    let mut table = Table::new("Milliseconds that a thread is held, in 1,000 changes", &columns);
    for threads in ["1 fault", "8 fault", "8 sleep"] {
        let mut command = scratch.command(scratch.join("careful"));
        let target = keeper::start_ready(command.arg("data").args(threads.split(' ')))?;
        let outcomes = keeper::outcomes(&Keeper::of(target.id(), &path)?.toggle(500, &[])?);
        let holds = outcomes.into_iter().map(|it| it.map(|held| held.as_secs_f64() * 1e3));
        let holds: Samples = holds.collect::<Result<_, _>>().map_err(anyhow::Error::msg)?;
        let [median, most, all] = [0.5, 0.99, 1.0].map(|it| format!("{:.2}", holds.quantile(it)));
        table.row(&[threads.into(), median, most, all, "1".into()]);
    }
    Ok(())
}
