//! What the simulator makes of an exact recording of a workload.

use ampd_tests::{Disk, PAGE, locate};
use anyhow::{Context, Result};

use super::data::Data;
use super::figures::mebibytes;
use super::work::{Advisor, Work};

/// Mebibytes read, in the cache that the workload's own memory leaves under its limit.
#[derive(Clone, Copy)]
pub struct Simulated {
    /// By Belady's policy.
    pub opt: f64,
    /// By the model of the kernel alone.
    pub kernel: f64,
}

impl Simulated {
    pub fn of(data: &Data, name: &str, work: &Work) -> Result<Self> {
        let recording = data.output()?.join(name.replace('/', "-") + ".ampd");
        let path = recording.to_str().context("the data directory's name is not UTF-8")?;
        let flags = &["--observe", "--exact", "--record", path];
        let run = work.measure(Some(Advisor { binary: &locate::ampd(), flags }))?;
        let other = run.report.and_then(|it| it.json["what_if"]["non_cache_bytes"].as_u64());
        let cache = work.limit.saturating_sub(other.unwrap_or(0)) / PAGE;
        let readahead = Disk::holding(&work.files)?.readahead()?;

        let mut simulate = ampd_tests::ampd();
        simulate.args(["simulate", path, "--json", "--policy", "opt,kernel"]);
        simulate.args([format!("--cache={cache}"), format!("--readahead={readahead}")]);
        let json: serde_json::Value =
            serde_json::from_str(&ampd_tests::run(&mut simulate)?.succeeded()?.stdout)?;
        let read = |row: usize| {
            let pages = json["results"][row]["misses"].as_u64();
            pages.map(|pages| mebibytes(pages * PAGE)).context("the simulator gave no misses")
        };
        Ok(Self { opt: read(0)?, kernel: read(1)? })
    }
}
