//! The overhead suite: the same cached work untraced and under each tracer, and what sampling loses.

use std::process::Command;
use std::time::Duration;

use ampd_tests::sqlite::Mix;
use ampd_tests::{Ampd, MIB, Process, Report, Trial, programs};
use anyhow::{Context, Result};

use super::Args;
use super::data::Data;
use super::empty_probe;
use super::figures::{Samples, Table, mebibytes};
use super::rivals::{Capture, Rival};
use crate::tools::apt_install;

/// Makes a command whose work is proportional to a length.
type Prepare = fn(&Data, u64) -> Result<Command>;

/// The tracer watches an idle process instead of this work.
const BYSTANDER: &str = "overhead/bystander";
/// Its work is done by children, which the other tracers do not follow.
const SCRIPT: &str = "overhead/script";

/// Each workload, with the most time that it should take over its untraced time.
const TIMED: [(&str, f64, Prepare); 7] = [
    ("overhead/sqlite", 1.03, sqlite),
    ("overhead/ripgrep", 1.03, ripgrep),
    ("overhead/python", 1.04, python),
    ("overhead/java", 1.04, java),
    (SCRIPT, 1.04, script),
    ("overhead/tight-loop", 1.40, tight_loop),
    (BYSTANDER, 1.03, tight_loop),
];

const SAMPLED: [(&str, Prepare); 3] = [
    ("sampling/sqlite", |data, _| Ok(Mix::FULL.command(&data.sqlite()?))),
    ("sampling/ripgrep", |data, length| ripgrep(data, 3 * length)),
    ("sampling/tight-loop", tight_loop),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    TIMED.iter().map(|case| case.0).chain(SAMPLED.iter().map(|case| case.0))
}

fn sqlite(data: &Data, length: u64) -> Result<Command> {
    Ok(Mix { rounds: 2 * length, ..Mix::FULL }.command(&data.sqlite()?))
}

fn ripgrep(data: &Data, length: u64) -> Result<Command> {
    apt_install(&["ripgrep"])?;
    let trees = "source ".repeat(length as usize);
    Ok(data.linux()?.shell(&format!("exec rg --no-ignore-vcs -c write {trees} >/dev/null")))
}

/// The tests' two callers, reading 16 MiB in blocks of 16 KiB, twice for each pass.
fn two_callers(data: &Data, program: &str, passes: u64) -> Result<Command> {
    let set = data.set("two-callers", |set| {
        apt_install(&["default-jdk-headless"])?;
        set.file("data", 16 * MIB)?;
        programs::build(set, "cp $SOURCES/two_callers.py .; javac -d . $SOURCES/TwoCallers.java")
    })?;
    // The other tracers are given one process, so there is no pipeline.
    std::fs::write(set.join("passes"), "\n".repeat(passes as usize))?;
    Ok(set.shell(&format!("exec {program} <passes >/dev/null")))
}

fn python(data: &Data, length: u64) -> Result<Command> {
    two_callers(data, "/usr/bin/python3 two_callers.py plain", 300 * length)
}

fn java(data: &Data, length: u64) -> Result<Command> {
    two_callers(data, "java -cp . TwoCallers read", 400 * length)
}

/// Programs that do little but start.
fn script(data: &Data, length: u64) -> Result<Command> {
    let round = "sort /etc/passwd; cat /etc/passwd";
    let script = format!("for round in $(seq {}); do {round}; done >/dev/null", 500 * length);
    Ok(data.output()?.shell(&format!("export LC_ALL=C.UTF-8; {script}")))
}

fn tight_loop(data: &Data, length: u64) -> Result<Command> {
    let passes = 256 * length;
    let arguments = format!("loop 384m --length 16M --block 4K --unchecked --passes {passes}");
    Ok(data.synthetic()?.workload(&arguments))
}

#[derive(Clone, Copy)]
enum Tracer {
    Empty,
    Ampd,
    Exact,
    Rival(Rival),
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    let mut table = Table::new(
        "Overhead: median (quartiles) of each round's time over its untraced time",
        &[
            "workload",
            "tracer",
            "runs",
            "seconds",
            "ratio",
            "goal",
            "whole stacks",
            "most events lost",
            "MiB",
        ],
    );
    for (name, goal, prepare) in TIMED.into_iter().filter(|case| args.selects(case.0)) {
        let trial = Trial::new(prepare(data, args.lengthen)?).warm();
        if !args.prepare {
            Timed { args, data, name, trial }.compare(goal, &mut table).context(name)?;
        }
    }
    drop(table);

    let mut table = Table::new(
        "Sampling against `--exact`, for the contexts with over 1% of references",
        &[
            "workload",
            "contexts",
            "worst error in references",
            "verdicts that differ",
            "events lost, sampled and exact",
        ],
    );
    for (name, prepare) in SAMPLED.into_iter().filter(|case| args.selects(case.0)) {
        let trial = Trial::new(prepare(data, args.lengthen)?).warm();
        if !args.prepare {
            trial.alone()?;
            let sampled = trial.traced(&args.flags())?.report;
            let exact = trial.traced(&["--exact"])?.report;
            data.keep_report(name, &sampled)?;
            data.keep_report(&format!("{name}-exact"), &exact)?;
            table.row(&sampling_row(name, &sampled, &exact));
        }
    }
    Ok(())
}

struct Timed<'a> {
    args: &'a Args,
    data: &'a Data,
    name: &'static str,
    trial: Trial,
}

impl Timed<'_> {
    fn compare(&self, goal: f64, table: &mut Table) -> Result<()> {
        let rounds = self.args.runs.unwrap_or(20);
        let rival_rounds = self.args.rival_runs.unwrap_or(rounds);
        let of_others = if self.name == SCRIPT { 0 } else { rival_rounds };
        let rivals = Rival::ALL.map(|rival| (Tracer::Rival(rival), of_others));
        let ours =
            [(Tracer::Ampd, rounds), (Tracer::Empty, rival_rounds), (Tracer::Exact, rival_rounds)];
        let tracers = [&ours[..], &rivals].concat();
        if rival_rounds > 0 {
            apt_install(Rival::PACKAGES)?;
        }

        self.trial.alone()?;
        let mut untraced = Vec::new();
        let mut traced: Vec<Vec<(Duration, Capture)>> =
            tracers.iter().map(|_| Vec::new()).collect();
        for round in 0..rounds {
            // Every other round runs backwards, so that a drift in the machine's speed cancels.
            let mut turns: Vec<_> =
                [None].into_iter().chain((0..tracers.len()).map(Some)).collect();
            if round % 2 == 1 {
                turns.reverse();
            }
            for turn in turns {
                match turn {
                    None => untraced.push(self.trial.alone()?.elapsed.as_secs_f64()),
                    Some(index) if round < tracers[index].1 => {
                        traced[index].push(self.measure(tracers[index].0)?)
                    }
                    Some(_) => {}
                }
            }
        }

        let seconds = Samples::from_iter(untraced.iter().copied()).with_quartiles(3);
        let mut row = vec![self.name.to_owned(), "none".into(), rounds.to_string(), seconds];
        row.resize(9, String::new());
        table.row(&row);
        for ((tracer, _), runs) in
            tracers.into_iter().zip(&traced).filter(|(_, runs)| !runs.is_empty())
        {
            table.row(&self.row(tracer, goal, runs, &untraced)?);
        }
        Ok(())
    }

    fn row(
        &self,
        tracer: Tracer,
        goal: f64,
        runs: &[(Duration, Capture)],
        untraced: &[f64],
    ) -> Result<Vec<String>> {
        let seconds = || runs.iter().map(|(elapsed, _)| elapsed.as_secs_f64());
        let captures = || runs.iter().map(|(_, capture)| capture);
        let whole_stacks = match tracer {
            // A report sums the script's contexts as minor ones.
            _ if [BYSTANDER, SCRIPT].contains(&self.name) => None,
            Tracer::Empty => None,
            Tracer::Rival(rival) => Some(rival.whole_stacks(&self.trial, &self.data.output()?)?),
            _ => Some(Samples::from_iter(captures().filter_map(|it| it.whole_stacks)).median()),
        };
        let (label, goal) = match tracer {
            Tracer::Empty => ("empty probe", String::new()),
            Tracer::Ampd => ("ampd", format!("{goal:.2}")),
            Tracer::Exact => ("ampd --exact", String::new()),
            Tracer::Rival(rival) => (rival.name(), String::new()),
        };
        Ok(vec![
            self.name.to_owned(),
            format!("`{label}`"),
            runs.len().to_string(),
            Samples::from_iter(seconds()).with_quartiles(3),
            Samples::from_iter(seconds().zip(untraced).map(|(with, without)| with / without))
                .with_quartiles(3),
            goal,
            whole_stacks.map(|share| format!("{:.1}%", 100.0 * share)).unwrap_or_default(),
            captures().map(|it| it.events_lost).max().unwrap_or(0).to_string(),
            format!(
                "{:.0}",
                Samples::from_iter(captures().map(|it| mebibytes(it.memory))).median()
            ),
        ])
    }

    fn measure(&self, tracer: Tracer) -> Result<(Duration, Capture)> {
        let (_, process) = self.trial.hold()?;
        let idle = Process::held(&Command::new("true"), None)?;
        let target = if self.name == BYSTANDER { idle.id() } else { process.id() };
        let flags = match tracer {
            Tracer::Empty => {
                let _attached = empty_probe::attach()?;
                let nothing = Capture { whole_stacks: None, events_lost: 0, memory: 0 };
                return Ok((self.trial.complete(process)?.elapsed, nothing));
            }
            Tracer::Ampd => self.args.flags(),
            Tracer::Exact => vec!["--exact"],
            Tracer::Rival(rival) => {
                let attached = rival.attach(target, &self.data.output()?)?;
                return Ok((self.trial.complete(process)?.elapsed, attached.stop()?));
            }
        };
        let ampd = Ampd::attach(target, &flags)?;
        let maps = ampd.process.kernel_map_bytes()?;
        let elapsed = self.trial.complete(process)?.elapsed;
        drop(idle);
        let (ampd, report) = ampd.finish()?;
        if matches!(tracer, Tracer::Ampd) {
            self.data.keep_report(self.name, &report)?;
        }
        let (whole_stacks, events_lost) = (Some(report.whole_stacks()), report.totals.events_lost);
        Ok((elapsed, Capture { whole_stacks, events_lost, memory: ampd.peak_resident + maps }))
    }
}

fn sampling_row(name: &str, sampled: &Report, exact: &Report) -> [String; 5] {
    let busy = exact.contexts.iter().filter(|it| it.references * 100 > exact.totals.references);
    let (mut contexts, mut worst_error, mut differing) = (0, 0.0f64, 0);
    for truth in busy {
        let estimate = sampled.contexts.iter().find(|context| context.id == truth.id);
        let references = estimate.map_or(0, |context| context.references);
        contexts += 1;
        worst_error = worst_error.max((references as f64 / truth.references as f64 - 1.0).abs());
        differing += u32::from(estimate.is_none_or(|context| context.pattern != truth.pattern));
    }
    [
        name.to_owned(),
        contexts.to_string(),
        format!("{:.1}%", 100.0 * worst_error),
        differing.to_string(),
        format!("{}, {}", sampled.totals.events_lost, exact.totals.events_lost),
    ]
}
