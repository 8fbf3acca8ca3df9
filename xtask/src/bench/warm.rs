//! `--remember`, on the cloud disk: first runs, remembered runs, and runs with the wrong memory.

use std::fs;
use std::path::Path;
use std::process::Command;

use ampd_tests::{locate, wrap};
use anyhow::{Context, Result};

use super::Args;
use super::advice_cases::synthetic;
use super::data::Data;
use super::figures::Table;
use super::jobs;
use super::simulated::Simulated;
use super::work::{Advisor, Run, Work, mebibytes_read, seconds};
use crate::tools::apt_install;

type Prepare = fn(&Data) -> Result<Work>;

const RESTART: Prepare = |data| jobs::prepare(data, "restart", 1024, &["sqlite3"]);
const LAUNCH: Prepare = |data| jobs::prepare(data, "launch", 2048, &[]);

/// Each workload, and another whose memory is of no use to it if it fits.
const CASES: [(&str, Prepare, Option<Prepare>); 4] = [
    ("warm/restart", RESTART, Some(LAUNCH)),
    ("warm/launch", LAUNCH, Some(RESTART)),
    (
        "warm/too-large",
        |data| synthetic(data, "skewed 1536m --length 768M --block 64K --passes 3"),
        None,
    ),
    ("warm/three-passes", |data| synthetic(data, "shuffled 384m --passes 3 --block 1M"), None),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    CASES.iter().map(|case| case.0)
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    let columns = ["workload", "run", "MiB read", "ratio", "seconds", "ratio", "MiB fetched, used"];
    let mut table =
        Table::new("Starting warm: medians, and their ratios to the kernel alone", &columns);
    for (name, prepare, other) in CASES.into_iter().filter(|case| args.selects(case.0)) {
        let work = Work { cloud_disk: true, ..prepare(data)? };
        let other = other.map(|prepare| prepare(data)).transpose()?;
        if args.prepare {
            continue;
        }
        let rounds = (0..args.runs.unwrap_or(3)).map(|_| round(data, &work, other.as_ref()));
        let mut kinds: Vec<(&str, Vec<Run>)> = Vec::new();
        for round in rounds {
            for (place, (kind, run)) in round.context(name)?.into_iter().enumerate() {
                kinds.extend((place == kinds.len()).then_some((kind, Vec::new())));
                kinds[place].1.push(run);
            }
        }
        let [read, time] = [mebibytes_read, seconds].map(|of| of(&kinds[0].1).median());
        for (kind, runs) in &kinds {
            let (its_read, its_time) = (mebibytes_read(runs), seconds(runs));
            table.row(&[
                name.into(),
                (*kind).into(),
                its_read.with_range(0),
                format!("{:.2}", its_read.median() / read),
                its_time.with_range(2),
                format!("{:.2}", its_time.median() / time),
                fetched(&runs[0]).unwrap_or_default(),
            ]);
        }
        if other.is_none() && !args.no_opt {
            let opt = Simulated::of(data, name, &Work { cloud_disk: false, ..work })?.opt;
            let mut row = vec![
                name.into(),
                "`opt` floor".into(),
                format!("{opt:.0}"),
                format!("{:.2}", opt / read),
            ];
            row.resize(columns.len(), String::new());
            table.row(&row);
        }
    }
    Ok(())
}

fn round(data: &Data, work: &Work, other: Option<&Work>) -> Result<Vec<(&'static str, Run)>> {
    let (binary, path) = (&locate::ampd(), data.output()?.join("remembered"));
    let flags = &["--remember", &path.to_string_lossy()];
    let remembering = Some(Advisor { binary, flags });
    let forget = || fs::write(&path, "");
    forget()?;
    let mut runs = vec![
        ("alone", work.measure(None)?),
        ("first", work.measure(remembering)?),
        ("remembered", work.measure(remembering)?),
        ("remembered again", work.measure(remembering)?),
    ];
    let Some(other) = other else {
        runs.push(("without the flag", work.measure(Some(Advisor { binary, flags: &[] }))?));
        return Ok(runs);
    };
    forget()?;
    other.measure(remembering)?;
    ampd_tests::evict(&other.files)?;
    runs.push(("another's memory", work.measure(remembering)?));
    runs.push((
        "`vmtouch -t` first",
        work.measure_instead(&after_vmtouch(&work.command, &work.files)?, None)?,
    ));
    Ok(runs)
}

pub fn after_vmtouch(command: &Command, files: &Path) -> Result<Command> {
    apt_install(&["vmtouch"])?;
    let script = r#"vmtouch -qt -m 4G "$0" && exec "$@""#;
    Ok(wrap(&["sh", "-c", script, &files.to_string_lossy()], command))
}

fn fetched(run: &Run) -> Option<String> {
    let report = run.report.as_ref()?;
    let mebibytes =
        |name| Some((report.json["warm_start"][name].as_u64()? * report.page_size) >> 20);
    Some(format!("{}, {}", mebibytes("pages_fetched")?, mebibytes("pages_used")?))
}
