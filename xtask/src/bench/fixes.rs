//! The fixes that findings print, each applied to a program on the disk with latency, without ampd.

use ampd_tests::MIB;
use anyhow::{Context, Result};

use super::Args;
use super::data::Data;
use super::figures::Table;
use super::slow_disk::{READAHEAD, SlowJob};
use super::work::{mebibytes_read, seconds};

const PREFIX: &str = "fix/";
const LIMIT: u64 = 128 * MIB;
/// The only fix that is made to the disk.
const MORE_READAHEAD: &str = "fix/more-readahead";

pub const NAMES: [&str; 21] = [
    "fix/keep-what-fits",
    "fix/keep-what-fits-mapped",
    "fix/reverse",
    "fix/shards",
    "fix/drop-behind-reader",
    "fix/drop-behind-writer",
    "fix/numpy-records",
    "fix/random-descriptor",
    "fix/sorted-batches",
    "fix/preload",
    "fix/threads",
    MORE_READAHEAD,
    "fix/directories-at-once",
    "fix/larger-direct-requests",
    "fix/one-transaction",
    "fix/compress",
    "fix/lmdb",
    "fix/sqlite-mapping",
    "fix/sqlite-index",
    "fix/postgres-index",
    "fix/hdf5-chunks",
];

pub fn run(args: &Args, data: &Data) -> Result<()> {
    let columns = ["fix", "seconds without", "ratio", "MiB read without", "MiB with"];
    let mut table = Table::new("Fixes on a disk with 1 ms of latency: medians", &columns);
    for name in NAMES.into_iter().filter(|name| args.selects(name)) {
        let job = SlowJob::prepare(data, ["fixes", &name[PREFIX.len()..]], LIMIT)?;
        if args.prepare {
            continue;
        }
        let measure = |variant, readahead| {
            let mount = job.mount(readahead)?;
            job.work(&mount, &[variant])?.measure(None).context(name)
        };
        let readahead = if name == MORE_READAHEAD { 4 * MIB } else { READAHEAD };
        let rounds = (0..args.runs.unwrap_or(3))
            .map(|_| Ok((measure("plain", READAHEAD)?, measure("fixed", readahead)?)));
        let (plain, fixed): (Vec<_>, Vec<_>) = rounds.collect::<Result<_>>()?;
        let [time, its_time] = [&plain, &fixed].map(|runs| seconds(runs).median());
        let [read, its_read] =
            [&plain, &fixed].map(|runs| format!("{:.0}", mebibytes_read(runs).median()));
        table.row(&[
            name.into(),
            format!("{time:.2}"),
            format!("{:.2}", its_time / time),
            read,
            its_read,
        ]);
    }
    Ok(())
}
