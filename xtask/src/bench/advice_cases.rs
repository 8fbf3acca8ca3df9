//! The workloads of the advice suite.

use std::fmt;

use ampd_tests::sqlite::{DATABASE, Mix};
use ampd_tests::{GIB, MIB};
use anyhow::Result;

use super::data::Data;
use super::work::Work;
use super::{jobs, postgres};
use crate::tools::{self, apt_install};

/// The case that prints the 99th percentile of its lookups' latency.
pub const LATENCY: &str = "advice/lookup-latency";

pub struct Case {
    pub name: &'static str,
    pub goal: Goal,
    pub prepare: fn(&Data) -> Result<Work>,
}

/// The most that ampd should read, as a share of what the kernel alone reads.
#[derive(Clone, Copy)]
pub enum Goal {
    Share(f64),
    /// This much more than the `opt` floor.
    AboveFloor(f64),
}

impl Goal {
    pub fn is_a_saving(self) -> bool {
        !matches!(self, Self::Share(1.0..))
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Share(share) => write!(out, "{share:.2}"),
            Self::AboveFloor(margin) => write!(out, "floor + {margin:.2}"),
        }
    }
}

const NO_HARM: f64 = 1.03;

const fn case(name: &'static str, goal: f64, prepare: fn(&Data) -> Result<Work>) -> Case {
    Case { name, goal: Goal::Share(goal), prepare }
}

pub const ALL: &[Case] = &[
    case("advice/loop-read", 0.55, |data| synthetic(data, "loop 384m --passes 8 --via read")),
    case("advice/loop-mmap", 0.55, |data| synthetic(data, "loop 384m --passes 8 --via mmap")),
    case("advice/loop-dd", 0.70, |data| {
        let set = data.synthetic()?;
        Ok(Work::new(set.dd_loop("384m", 8), set.join("384m"), 256 * MIB))
    }),
    case("advice/shuffled", 0.65, |data| synthetic(data, "shuffled 384m --passes 8 --block 1M")),
    case("advice/ripgrep", 0.55, ripgrep),
    case("advice/sqlite", 0.56, |data| {
        let set = data.sqlite()?;
        Ok(Work::new(Mix::FULL.command(&set), set.join(DATABASE), Mix::FULL.limit))
    }),
    case(LATENCY, 0.60, |data| {
        let set = data.sqlite()?;
        let mut command = set.command(tools::sqlite_mix());
        command.arg("run");
        Ok(Work::new(command, set.join(DATABASE), Mix::FULL.limit))
    }),
    case("advice/glimpse", 0.57, glimpse),
    case("advice/postgres", 0.76, postgres::prepare),
    case("advice/strided", NO_HARM, |data| {
        Ok(Work { limit: 64 * MIB, ..synthetic(data, "strided 1536m --passes 3")? })
    }),
    case("jobs/memmap", NO_HARM, |data| jobs::prepare(data, "memmap", 256, &[])),
    case("jobs/lmdb", NO_HARM, |data| jobs::prepare(data, "lmdb", 128, &[])),
    case("jobs/epochs", 0.74, |data| jobs::prepare(data, "epochs", 300, &[])),
    case("jobs/big_reads", 0.60, |data| jobs::prepare(data, "big_reads", 300, &[])),
    case("jobs/duckdb", 0.57, |data| jobs::prepare(data, "duckdb", 400, &[])),
    case("jobs/backup", NO_HARM, |data| jobs::prepare(data, "backup", 220, &["sqlite3"])),
    case("jobs/rocksdb", 0.50, |data| jobs::prepare(data, "rocksdb", 300, &["rocksdb-tools"])),
    case("jobs/restart", NO_HARM, |data| {
        Ok(Work { cloud_disk: true, ..jobs::prepare(data, "restart", 1024, &["sqlite3"])? })
    }),
    Case {
        name: "jobs/columns",
        goal: Goal::AboveFloor(0.11),
        prepare: |data| jobs::prepare(data, "columns", 256, &[]),
    },
    case("jobs/records", 0.55, |data| jobs::prepare(data, "records", 256, &[])),
    case("jobs/mixed", 0.65, |data| jobs::prepare(data, "mixed", 256, &[])),
    case("jobs/mixed-native", 0.65, |data| {
        let lookups = "uniform 1536m --offset 384M --length 64M --block 64K --passes 4 --caller b";
        synthetic(data, &format!("loop 1536m --length 384M --rounds 8 then {lookups}"))
    }),
    case("no-harm/fits", NO_HARM, |data| synthetic(data, "loop 384m --length 192M --passes 8")),
    case("no-harm/uniform", NO_HARM, |data| synthetic(data, "uniform 384m --passes 2")),
    case("no-harm/skewed", NO_HARM, |data| {
        synthetic(data, "skewed 1536m --length 768M --passes 2")
    }),
    case("no-harm/window", NO_HARM, |data| {
        synthetic(data, "window 1536m --length 768M --block 64K")
    }),
    case("no-harm/one-pass", NO_HARM, |data| synthetic(data, "loop 1536m")),
    case("no-harm/one-shuffled-pass", NO_HARM, |data| {
        synthetic(data, "shuffled 1536m --passes 1 --block 1M")
    }),
    case("no-harm/writes", NO_HARM, |data| {
        let reads = "uniform 1536m --length 96M --block 64K --passes 4";
        synthetic(
            data,
            &format!("{reads} then loop 1536m --offset 96M --length 192M --via write --rounds 6"),
        )
    }),
    case("no-harm/turns-random", NO_HARM, |data| {
        synthetic(
            data,
            "loop 384m --passes 3 then uniform 384m --length 192M --offset 192M --block 64K --passes 16",
        )
    }),
    case("no-harm/probes-then-scans", NO_HARM, |data| {
        jobs::prepare(data, "probes_then_scans", 256, &[])
    }),
    case("no-harm/covering-touches", NO_HARM, |data| {
        synthetic(data, "uniform 384m --length 192M --via mmap --passes 4")
    }),
    case("no-harm/neighbour", NO_HARM, |data| {
        let hot = "uniform 384m --offset 320M --block 256K --delay 100 --passes 1000000";
        let neighbour = Some(data.synthetic()?.workload(hot));
        Ok(Work { neighbour, ..synthetic(data, "loop 384m --passes 8")? })
    }),
];

pub fn synthetic(data: &Data, arguments: &str) -> Result<Work> {
    let set = data.synthetic()?;
    let file = arguments.split(' ').nth(1).expect("a file follows the pattern");
    Ok(Work::new(set.workload(arguments), set.join(file), 256 * MIB))
}

fn ripgrep(data: &Data) -> Result<Work> {
    apt_install(&["ripgrep"])?;
    let set = data.linux()?;
    // Without the flag, a .gitignore above the data could hide the tree.
    let script = "for run in 1 2 3 4 5 6; do rg --no-ignore-vcs -c write source >/dev/null; done";
    Ok(Work::new(set.shell(script), set.join("source"), GIB))
}

fn glimpse(data: &Data) -> Result<Work> {
    apt_install(&["glimpse"])?;
    let linux = data.linux()?;
    let set = data.set("glimpse", |set| {
        std::fs::create_dir(set.join("source"))?;
        let trees = GLIMPSE_TREES.split(' ').map(|tree| linux.join("source").join(tree));
        tools::run(set.command("cp").arg("-r").args(trees).arg("source"))
    })?;
    let script = "rm -rf index; mkdir index; glimpseindex -H index source >/dev/null";
    Ok(Work::new(set.shell(script), set.path().to_owned(), 160 * MIB))
}

/// About as much source as the Linux of AMP's published run.
const GLIMPSE_TREES: &str = "block crypto fs include kernel lib mm net security sound";
