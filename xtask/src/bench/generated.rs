//! Generated programs on the real kernel: does advice harm any, and what does it claim?

use std::ops::Range;

use ampd_tests::generated::model::{self, Reads};
use ampd_tests::generated::{FILE_BYTES, FILES, LIMIT, describe, program};
use ampd_tests::{Disk, MIB, PAGE, locate};
use anyhow::{Context, Result};

use super::Args;
use super::advice::mebibytes_claimed;
use super::data::Data;
use super::figures::Table;
use super::work::{Advisor, Work, mebibytes_read, seconds};

pub const NAME: &str = "generated";

/// Reads `FROM..TO`.
pub fn seeds(text: &str) -> Result<Range<u64>> {
    let (from, to) = text.split_once("..").context("give a range, such as 0..60")?;
    Ok(from.parse()?..to.parse()?)
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    if !args.selects(NAME) {
        return Ok(());
    }
    let set = data
        .set(NAME, |set| FILES.iter().try_for_each(|name| set.file(name, FILE_BYTES).map(drop)))?;
    let readahead = Disk::holding(set.path())?.readahead()? / PAGE;
    let columns = ["seed", "MiB read alone", "with ampd", "ratio", "best over worst", "claimed"];
    let columns = [&columns[..], &["time, ratio", "model alone", "its ratio", "program"]].concat();
    let mut table = Table::new("Generated programs: median (least–greatest)", &columns);
    let (mut all, mut worst) = (Vec::new(), 0f64);
    let ampd = Advisor { binary: &locate::ampd(), flags: &args.flags() };
    for seed in args.seeds.clone().filter(|_| !args.prepare) {
        let work = Work::new(set.workload(&format!("{NAME} {seed}")), set.path().into(), LIMIT);
        let (mut alone, mut advised) = (Vec::new(), Vec::new());
        for _ in 0..args.runs.unwrap_or(3) {
            alone.push(work.measure(None)?);
            advised.push(work.measure(Some(ampd))?);
        }
        let claimed = mebibytes_claimed(&advised)?.median();
        let time = seconds(&advised).median() / seconds(&alone).median();
        data.keep_report(NAME, advised[0].report.as_ref().expect("it was traced"))?;
        let [alone, advised] = [alone, advised].map(|runs| mebibytes_read(&runs));
        let best_over_worst = advised.quantile(0.0) / alone.quantile(1.0);
        let [read_alone, read_advised] = [&alone, &advised].map(|it| it.median() as u64);
        let reads = Reads { alone: read_alone, advised: read_advised, claimed: claimed as i64 };
        let modelled = model::compare(&program(seed), readahead);
        table.row(&[
            seed.to_string(),
            alone.with_range(0),
            advised.with_range(0),
            format!("{:.2}", reads.ratio()),
            format!("{best_over_worst:.2}"),
            format!("{claimed:.0}{}", if reads.is_overstated() { ", too much" } else { "" }),
            format!("{time:.2}"),
            (modelled.alone * PAGE / MIB).to_string(),
            format!("{:.2}", modelled.ratio()),
            describe(&program(seed)),
        ]);
        worst = worst.max(best_over_worst);
        all.push(reads);
    }
    drop(table);
    if let Some(total) = Reads::total(&all) {
        let overstated = all.iter().filter(|it| it.is_overstated()).count();
        Table::new("All of them", &["ratio", "greatest best over worst", "claims too high"])
            .row(&[format!("{:.2}", total.ratio()), format!("{worst:.2}"), overstated.to_string()]);
    }
    Ok(())
}
