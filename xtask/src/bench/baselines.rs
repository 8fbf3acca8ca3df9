//! The table that sets this build beside each `--baseline`.

use super::figures::{Samples, Table, mebibytes};
use super::work::{Run, mebibytes_read};

pub fn print(rows: &[Vec<String>]) {
    let columns = ["workload", "reads over the kernel alone", "ampd's CPU, s", "MiB at the end"];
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
        cell(1, &|run| memory(run)),
    ]
}

/// Resident, and in kernel maps. The kernel's figure for a child's peak includes its parent's memory.
fn memory(run: &Run) -> f64 {
    let bytes = |name| run.report.as_ref().and_then(|it| it.json["health"][name].as_u64());
    mebibytes(["resident_bytes", "kernel_map_bytes"].into_iter().filter_map(bytes).sum())
}
