//! Matching the contexts and findings of two reports.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::events::{self, Counts, key_of};
use crate::model::findings::Kind;
use crate::model::profile::Grouping;
use crate::support::text;
use crate::views::report::json::types::{Context, Finding, Report};

/// Two runs differ much if one is this many times as long, or makes this many times the references.
const LONGER: f64 = 2.0;
const BUSIER: f64 = 1.5;

/// What is compared of a report.
pub struct Run {
    name: String,
    seconds: f64,
    group_by: Grouping,
    totals: Counts,
    findings: Vec<Finding>,
    contexts: Vec<Row>,
}

struct Row {
    key: String,
    label: String,
    counts: Counts,
    stack: Vec<String>,
}

/// A figure in both runs. Each is null if it was not measured.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Change {
    pub before: Option<f64>,
    pub after: Option<f64>,
    pub change: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Changes {
    pub seconds_stalled: Change,
    pub pages_read: Change,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Came,
    Went,
    Stayed,
}

#[derive(Serialize)]
pub struct Diff {
    pub schema: u32,
    /// The names of the two files.
    pub before: String,
    pub after: String,
    pub warnings: Vec<String>,
    pub seconds: Change,
    pub totals: Changes,
    pub findings: Vec<FindingChange>,
    /// The greatest change first.
    pub contexts: Vec<ContextChange>,
    /// What the two reports have only as sums.
    pub left_out: Changes,
}

#[derive(Serialize)]
pub struct FindingChange {
    pub status: Status,
    pub kind: Kind,
    pub cgroup: Option<String>,
    /// From the later run, if it has one.
    pub summary: String,
    #[serde(flatten)]
    pub changes: Changes,
}

/// All the contexts with one key.
#[derive(Serialize)]
pub struct ContextChange {
    pub status: Status,
    pub key: String,
    pub label: String,
    #[serde(flatten)]
    pub changes: Changes,
    /// The names of its functions, the outermost first.
    #[serde(skip)]
    pub stack: Vec<String>,
}

impl Run {
    /// `contexts` takes those of the report.
    pub fn new<C>(
        name: String,
        report: Report<C>,
        contexts: impl FnOnce(C) -> Vec<Context>,
    ) -> Self {
        let Report { capture, group_by, totals, findings, contexts: own, .. } = report;
        let contexts = contexts(own).into_iter().map(Row::of).collect();
        Self { name, seconds: capture.seconds, group_by, totals: totals.counts, findings, contexts }
    }
}

impl Row {
    fn of(Context { summary, stack, members, .. }: Context) -> Self {
        let frames = Vec::from_iter(stack.into_iter().map(|it| events::Frame {
            module: it.module.as_bytes().into(),
            symbol: it.symbol.map(Into::into),
            file: it.file.map(|it| it.as_bytes().into()),
            ..events::Frame::default()
        }));
        // An earlier release gave no keys, and a later one may make them in another way.
        let key = summary
            .key
            .filter(|_| members.is_some())
            .unwrap_or_else(|| format!("{:016x}", key_of(frames.iter())));
        let name = |it: &events::Frame| {
            it.lasting_name().unwrap_or_else(|| text::decode(text::base_name(&it.module)))
        };
        let stack = if members.is_some() {
            vec![summary.label.clone()]
        } else {
            frames.iter().rev().map(name).collect()
        };
        Self { key, label: summary.label, counts: summary.counts, stack }
    }
}

impl Change {
    fn new([before, after]: [Option<f64>; 2]) -> Self {
        Self { before, after, change: before.zip(after).map(|(before, after)| after - before) }
    }

    /// As a share of what it was. Growth from nothing is infinite.
    pub fn share(self) -> Option<f64> {
        Some(if self.change? == 0.0 { 0.0 } else { self.change? / self.before? })
    }

    fn is_over(self, factor: f64) -> bool {
        self.before
            .zip(self.after)
            .is_some_and(|(one, other)| one.max(other) > factor * one.min(other))
    }
}

/// Seconds and pages.
type Cost = [f64; 2];

impl Diff {
    pub fn new(before: &Run, after: &Run) -> Self {
        let runs = [before, after];
        let has_stalls = runs.iter().all(|run| run.totals.seconds_stalled.is_some());
        let seconds =
            |stalled: Option<f64>, waited: Option<f64>| if has_stalls { stalled } else { waited };
        let measure = |it: Counts| {
            [seconds(it.seconds_stalled, it.seconds_waited), it.pages_read.map(|it| it as f64)]
        };
        let cost = |counts| measure(counts).map(Option::unwrap_or_default);
        let changes = |costs: [Cost; 2]| {
            let known = |side: usize, which: usize| {
                measure(runs[side].totals)[which].and(Some(costs[side][which]))
            };
            let [seconds_stalled, pages_read] =
                [0, 1].map(|which| Change::new([0, 1].map(|side| known(side, which))));
            Changes { seconds_stalled, pages_read }
        };

        let findings = runs.map(|run| {
            let cost = |it: &Finding| {
                [
                    seconds(it.seconds_stalled, it.seconds_waited).unwrap_or(0.0),
                    it.pages_read as f64,
                ]
            };
            run.findings.iter().map(move |it| ((it.kind, &it.cgroup), it, cost(it)))
        });
        let mut findings =
            Vec::from_iter(matched(findings).map(|(status, it, costs)| FindingChange {
                status,
                kind: it.kind,
                cgroup: it.cgroup.clone(),
                summary: it.summary.clone(),
                changes: changes(costs),
            }));
        findings.sort_by_key(|it| it.status);

        let rows = runs.map(|run| run.contexts.iter().map(|it| (&it.key, it, cost(it.counts))));
        let mut contexts = Vec::from_iter(matched(rows).map(|(status, it, costs)| ContextChange {
            status,
            key: it.key.clone(),
            label: it.label.clone(),
            stack: it.stack.clone(),
            changes: changes(costs),
        }));
        contexts.retain(|it| {
            let figures = [it.changes.seconds_stalled, it.changes.pages_read];
            figures.iter().flat_map(|it| [it.before, it.after]).any(|it| it > Some(0.0))
        });
        let totals = changes(runs.map(|run| cost(run.totals)));
        contexts.sort_by(|a, b| b.changes.weight(totals).total_cmp(&a.changes.weight(totals)));
        let rest = runs.map(|run| {
            let less = |rest: Cost, it: &Row| {
                [0, 1].map(|which| (rest[which] - cost(it.counts)[which]).max(0.0))
            };
            run.contexts.iter().fold(cost(run.totals), less)
        });
        let (before, after) = (before.name.clone(), after.name.clone());
        let (seconds, warnings) = (Change::new(runs.map(|run| Some(run.seconds))), warnings(runs));
        Self {
            schema: 1,
            before,
            after,
            warnings,
            seconds,
            totals,
            findings,
            contexts,
            left_out: changes(rest),
        }
    }
}

impl Changes {
    /// How much has changed, in shares of the totals.
    pub fn weight(self, totals: Self) -> f64 {
        let share = |own: Change, all: Change| {
            Some(own.change?.abs() / all.before?.max(all.after?)).filter(|it| it.is_finite())
        };
        [
            share(self.seconds_stalled, totals.seconds_stalled),
            share(self.pages_read, totals.pages_read),
        ]
        .into_iter()
        .flatten()
        .sum()
    }
}

/// For each key: where it is, its first item in the last run that has any, and its cost in each run.
fn matched<'a, K: Ord, T: 'a>(
    runs: [impl Iterator<Item = (K, &'a T, Cost)>; 2],
) -> impl Iterator<Item = (Status, &'a T, [Cost; 2])> {
    let mut all = BTreeMap::<K, ([Option<&T>; 2], [Cost; 2])>::new();
    for (side, run) in runs.into_iter().enumerate() {
        for (key, item, cost) in run {
            let (items, costs) = all.entry(key).or_default();
            items[side].get_or_insert(item);
            costs[side] = [0, 1].map(|which| costs[side][which] + cost[which]);
        }
    }
    all.into_values().filter_map(|(items, costs)| match items {
        [Some(_), Some(item)] => Some((Status::Stayed, item, costs)),
        [None, item] => Some((Status::Came, item?, costs)),
        [item, None] => Some((Status::Went, item?, costs)),
    })
}

fn warnings(runs: [&Run; 2]) -> Vec<String> {
    let (lengths, work) = (runs.map(|it| it.seconds), runs.map(|it| it.totals.references));
    let [stalls, waits] =
        [runs.map(|it| it.totals.seconds_stalled), runs.map(|it| it.totals.seconds_waited)];
    let warnings = [
        Change::new(lengths.map(Some)).is_over(LONGER).then(|| {
            let [before, after] = lengths.map(text::seconds);
            format!("The runs differ much in length: {before} and {after}.")
        }),
        Change::new(work.map(|it| it.map(|it| it as f64))).is_over(BUSIER).then(|| {
            let [before, after] = work.map(|it| text::or_unknown(it, text::count));
            format!("The runs differ much in work: {before} and {after} references.")
        }),
        (stalls.contains(&None) && !waits.contains(&None))
            .then(|| "Only the stalls for reads are compared, since a run has no others.".into()),
        (runs[0].group_by != runs[1].group_by)
            .then(|| "The reports are grouped differently, so no contexts match.".into()),
    ];
    warnings.into_iter().flatten().collect()
}
