//! How long `ampd report` and `ampd diff` take on recordings of many stacks.

use std::process::Command;

use ampd_tests::{Ampd, Scratch, ampd};
use anyhow::{Result, ensure};

use super::Args;
use super::figures::{Samples, Table};

pub const NAME: &str = "resources/reports";
const STACKS: [u64; 2] = [20_000, 200_000];
const COMMANDS: [&str; 3] = ["report RUN", "report RUN -o r.json -o r.html", "diff RUN RUN"];

/// The bits of a number choose its stack. The pauses let ampd unwind every one.
const PROGRAM: &str = "
import os, sys, time
data = os.open('data', os.O_RDONLY)
def even(rest, page): return step(rest, page)
def odd(rest, page): return step(rest, page)
def step(rest, page):
    if rest == 1: return os.pread(data, 4096, page * 4096)
    return (even, odd)[rest & 1](rest >> 1, page)
for number in range(int(sys.argv[1])):
    step(number | 1 << 18, number % 4096)
    if number % 16 == 0: time.sleep(0.002)
";

pub fn run(args: &Args) -> Result<()> {
    if args.prepare || !args.selects(NAME) {
        return Ok(());
    }
    let scratch = Scratch::new()?;
    scratch.file("data", 4096 * 4096)?;
    for stacks in STACKS {
        let mut python = Command::new("python3");
        python.args(["-c", PROGRAM, &stacks.to_string()]).current_dir(scratch.path());
        let flags = ["--observe", "--exact", "--record", &format!("{stacks}.ampd")];
        let report = Ampd::launch(&flags, &python)?.finish()?.1;
        let unwound = report.json["health"]["stacks_unwound"].as_u64();
        ensure!(unwound >= Some(stacks), "only {unwound:?} of {stacks} stacks were recorded");
    }
    let mut table = Table::new(
        "Seconds on a recording: median (least–greatest)",
        &["command", "20,000 stacks", "200,000 stacks", "ratio"],
    );
    for command in COMMANDS {
        let time = |stacks: u64| {
            let line = command.replace("RUN", &format!("{stacks}.ampd"));
            let ended = ampd_tests::run(ampd().args(line.split(' ')).current_dir(scratch.path()));
            anyhow::Ok(ended?.succeeded()?.elapsed.as_secs_f64())
        };
        let pairs = (0..args.runs.unwrap_or(5)).map(|_| Ok((time(STACKS[0])?, time(STACKS[1])?)));
        let (few, many): (Vec<_>, Vec<_>) = pairs.collect::<Result<_>>()?;
        let [few, many] = [few, many].map(Samples::from_iter);
        let ratio = format!("{:.1}", many.median() / few.median());
        table.row(&[command.into(), few.with_range(2), many.with_range(2), ratio]);
    }
    Ok(())
}
