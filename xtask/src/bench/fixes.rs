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

/// Each with the disk's readahead without the fix and with it.
#[rustfmt::skip]
const CASES: [(&str, [u64; 2]); 23] = {
    let (usual, large) = ([READAHEAD; 2], [MIB; 2]);
    [
        ("fix/keep-what-fits", usual), ("fix/keep-what-fits-mapped", usual), ("fix/reverse", usual),
        ("fix/shards", usual), ("fix/drop-behind-reader", usual), ("fix/drop-behind-writer", usual),
        ("fix/numpy-records", usual), ("fix/numpy-records", large), ("fix/lmdb", usual), ("fix/lmdb", large),
        ("fix/random-descriptor", usual), ("fix/random-descriptor", large),
        ("fix/sorted-batches", usual), ("fix/preload", usual), ("fix/threads", usual),
        ("fix/more-readahead", [READAHEAD, 4 * MIB]), ("fix/directories-at-once", usual),
        ("fix/larger-direct-requests", usual), ("fix/one-transaction", usual), ("fix/compress", usual),
        ("fix/sqlite-index", usual), ("fix/postgres-index", usual), ("fix/hdf5-chunks", usual),
    ]
};

pub fn names() -> impl Iterator<Item = &'static str> {
    CASES.chunk_by(|a, b| a.0 == b.0).map(|cases| cases[0].0)
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    let columns =
        ["fix", "KiB of readahead", "seconds without", "ratio", "MiB read without", "MiB with"];
    let mut table = Table::new("Fixes on a disk with 1 ms of latency: medians", &columns);
    for (name, [before, after]) in CASES.into_iter().filter(|case| args.selects(case.0)) {
        let job = SlowJob::prepare(data, ["fixes", &name[PREFIX.len()..]], LIMIT)?;
        if args.prepare {
            continue;
        }
        let measure = |variant, readahead| {
            let mount = job.mount(readahead)?;
            job.work(&mount, &[variant])?.measure(None).context(name)
        };
        let rounds = (0..args.runs.unwrap_or(3))
            .map(|_| Ok((measure("plain", before)?, measure("fixed", after)?)));
        let (plain, fixed): (Vec<_>, Vec<_>) = rounds.collect::<Result<_>>()?;
        let [time, its_time] = [&plain, &fixed].map(|runs| seconds(runs).median());
        let [read, its_read] =
            [&plain, &fixed].map(|runs| format!("{:.0}", mebibytes_read(runs).median()));
        table.row(&[
            name.into(),
            (after >> 10).to_string(),
            format!("{time:.2}"),
            format!("{:.2}", its_time / time),
            read,
            its_read,
        ]);
    }
    Ok(())
}
