//! A node's worth of cgroups and processes that come and go, in which memory must level off.

use std::collections::VecDeque;
use std::thread;
use std::time::Duration;

use ampd_tests::{Ampd, Cgroup, MIB, Process, Scratch, evict};
use anyhow::Result;

use super::Args;
use super::figures::{Table, mebibytes};

pub const NAME: &str = "cgroup-churn";

const CGROUPS: usize = 200;
const PROCESSES: usize = 10_000;
/// The oldest cgroup gives way to a new one after this many processes.
const LIFE: usize = 10;
const ROWS: usize = 10;
const IDLE_TIME: Duration = Duration::from_secs(20);

pub fn run(args: &Args) -> Result<()> {
    if !args.selects(NAME) || args.prepare {
        return Ok(());
    }
    let (scratch, node) = (Scratch::new()?, Cgroup::unlimited()?);
    let files = scratch.files("data", CGROUPS as u64, MIB)?;
    let path = node.path().to_string_lossy();
    let ampd = Ampd::start(&[&["--cgroup", &path, "--metrics", "0"], &args.flags()[..]].concat())?;
    let mut table = Table::new(
        "200 limited cgroups, of which one is replaced after every ten short processes",
        &["processes so far", "resident MiB", "kernel maps, MiB", "descriptors"],
    );
    // Each also has a process that stays, as a container does.
    let container = || {
        let (cgroup, mut sleeper) = (node.child()?, scratch.command("cat"));
        cgroup.set_limit(64 * MIB)?;
        cgroup.admit(&mut sleeper)?;
        anyhow::Ok((Process::spawn(&mut sleeper)?, cgroup))
    };
    let mut containers: VecDeque<_> = (0..CGROUPS).map(|_| container()).collect::<Result<_>>()?;
    for number in 1..=PROCESSES {
        let file = files.join(format!("{:06}", number % CGROUPS));
        evict(&file)?;
        let mut reader = scratch.workload("loop --passes 3 --stacks 8");
        containers[number % CGROUPS].1.admit(reader.arg(file))?;
        ampd_tests::run(&mut reader)?.succeeded()?;
        if number % LIFE == 0 {
            containers.pop_front();
            containers.push_back(container()?);
        }
        if number % (PROCESSES / ROWS) == 0 {
            let [resident, maps] = [ampd.process.resident()?, ampd.process.kernel_map_bytes()?]
                .map(|it| format!("{:.1}", mebibytes(it)));
            table.row(&[
                number.to_string(),
                resident,
                maps,
                ampd.process.descriptors()?.len().to_string(),
            ]);
        }
    }
    drop(table);
    thread::sleep(Duration::from_secs(6));
    let before = ampd.process.cpu()?;
    thread::sleep(IDLE_TIME);
    let idle = (ampd.process.cpu()? - before).div_duration_f64(IDLE_TIME);
    let (_, report) = ampd.stop()?;
    println!(
        "{:.2}% of a core once all are idle, after {:.1} s in all; {} events lost.",
        100.0 * idle,
        before.as_secs_f64(),
        report.totals.events_lost
    );
    Ok(())
}
