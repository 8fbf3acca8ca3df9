//! The table that sets this build beside each `--baseline`.

use super::figures::{Samples, Table, mebibytes};
use super::work::{Run, mebibytes_read};

pub fn print(rows: &[Vec<String>]) {
    let columns = ["workload", "reads over the kernel alone", "ampd's CPU, s", "peak resident MiB"];
    let mut table = Table::new("This build, then each baseline: medians", &columns);
    rows.iter().for_each(|row| table.row(row));
}

pub fn row(name: &str, alone: &[Run], ours: &[Run], baselines: &[Vec<Run>]) -> Vec<String> {
    let read_alone = mebibytes_read(alone).median();
    let cell = |decimals: usize, of: &dyn Fn(&Run) -> f64| {
        let builds = [ours].into_iter().chain(baselines.iter().map(Vec::as_slice));
        let medians = builds.map(|runs| runs.iter().map(of).collect::<Samples>().median());
        Vec::from_iter(medians.map(|median| format!("{median:.decimals$}"))).join(", ")
    };
    vec![
        name.into(),
        cell(2, &|run| mebibytes(run.bytes_read) / read_alone),
        cell(2, &|run| run.ampd_cpu.as_secs_f64()),
        cell(1, &|run| mebibytes(run.ampd_peak_resident)),
    ]
}
