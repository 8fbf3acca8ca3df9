//! The table of what ampd finds in each workload, and what `--tune-readahead` does to it.

use serde_json::Value;

use super::figures::{Samples, Table};
use super::work::{Run, mebibytes_read, seconds};

pub fn print(rows: &[Vec<String>]) {
    let columns = [
        "workload",
        "first finding",
        "waited/idle",
        "tuned: reads",
        "time",
        "reads over untuned",
        "saving: claimed/measured MiB",
        "longest hold, ms",
    ];
    let mut table = Table::new("Findings, and --tune-readahead over the kernel alone", &columns);
    rows.iter().for_each(|row| table.row(row));
}

pub fn row(name: &str, alone: &[Run], advised: &[Run], tuned: &[Run]) -> Vec<String> {
    let mut kinds = Vec::from_iter(
        reports(advised).map(|it| it["findings"][0]["kind"].as_str().unwrap_or("none")),
    );
    kinds.dedup();
    let ratio =
        |of: fn(&[Run]) -> Samples, base| format!("{:.3}", of(tuned).median() / of(base).median());
    let claimed: Samples = reports(tuned)
        .map(|it| changes(it, "estimated_pages_saved").sum::<f64>() / 256.0)
        .collect();
    let measured = mebibytes_read(advised).median() - mebibytes_read(tuned).median();
    let hold = reports(tuned).flat_map(|it| changes(it, "longest_hold_seconds")).reduce(f64::max);
    vec![
        name.into(),
        kinds.join(", "),
        advised.iter().map(waited_over_idle).collect::<Samples>().with_range(2),
        ratio(mebibytes_read, alone),
        ratio(seconds, alone),
        ratio(mebibytes_read, advised),
        format!("{:.0}/{measured:.0}", claimed.median()),
        hold.map(|seconds| format!("{:.2}", seconds * 1e3)).unwrap_or_default(),
    ]
}

fn reports(runs: &[Run]) -> impl Iterator<Item = &Value> {
    runs.iter().filter_map(|run| Some(&run.report.as_ref()?.json))
}

fn changes<'a>(report: &'a Value, field: &'a str) -> impl Iterator<Item = f64> {
    report["readahead"].as_array().into_iter().flatten().filter_map(move |it| it[field].as_f64())
}

/// For one thread that does nothing but compute and read, this should be one.
fn waited_over_idle(run: &Run) -> f64 {
    let waited = run.report.as_ref().and_then(|it| it.json["totals"]["seconds_waited"].as_f64());
    waited.unwrap_or(f64::NAN) / run.elapsed.saturating_sub(run.cpu).as_secs_f64()
}
