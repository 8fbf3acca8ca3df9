//! Reading ahead, on the disk with latency: what first runs gain, and what a neighbour loses.

use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use ampd_tests::{MIB, PAGE, locate};
use anyhow::{Context, Result};

use super::Args;
use super::data::Data;
use super::figures::{Samples, Table};
use super::slow_disk::{OTHER_BYTES, OTHER_FILE, READAHEAD, SlowJob};
use super::warm::after_vmtouch;
use super::work::{Advisor, Run, mebibytes_read, seconds};

const PREFIX: &str = "first/";
const NEIGHBOURS_PAUSE: Duration = Duration::from_millis(2);

/// With their limits, in MiB.
const CASES: [(&str, u64); 14] = [
    ("first/lookups", 1024),
    ("first/epoch", 1024),
    ("first/stream", 256),
    ("first/backwards", 64),
    ("first/half-archive", 1024),
    ("first/tar", 48),
    ("first/few-probes", 128),
    ("first/few-files", 1024),
    ("first/headers", 2048),
    ("first/git-status", 1024),
    ("first/git-log", 1024),
    ("first/pandas", 1024),
    ("first/postgres", 1024),
    ("first/safetensors", 2048),
];

pub fn names() -> impl Iterator<Item = &'static str> {
    CASES.iter().map(|case| case.0)
}

pub fn run(args: &Args, data: &Data) -> Result<()> {
    let columns = [
        "workload",
        "seconds alone",
        "ratio",
        "after `vmtouch -t`",
        "MiB alone",
        "MiB with ampd",
        "seconds saved",
        "claimed",
        "neighbour's 99th percentile, ratio",
    ];
    let mut table = Table::new("First runs on a disk with 1 ms of latency: medians", &columns);
    for (name, limit) in CASES.into_iter().filter(|case| args.selects(case.0)) {
        let job = SlowJob::prepare(data, ["first_runs", &name[PREFIX.len()..]], limit * MIB)?;
        if args.prepare {
            continue;
        }
        let (binary, flags) = (&locate::ampd(), &args.flags());
        let [mut alone, mut advised] = [(); 2].map(|()| (Vec::new(), Vec::new()));
        for _ in 0..args.runs.unwrap_or(3) {
            for (runs, advisor) in
                [(&mut alone, None), (&mut advised, Some(Advisor { binary, flags }))]
            {
                let mount = job.mount(READAHEAD)?;
                let measure = || job.work(&mount, &[])?.measure(advisor);
                runs.extend([
                    beside_neighbour(&mount.root.join(OTHER_FILE), measure).context(name)?
                ]);
            }
        }
        let mount = job.mount(READAHEAD)?;
        let work = job.work(&mount, &[])?;
        let touched =
            work.measure_instead(&after_vmtouch(&work.command, mount.root.path())?, None)?;
        let report = advised.0[0].report.as_ref().context("no report")?;
        data.keep_report(name, report)?;
        let [time, its_time] = [&alone.0, &advised.0].map(|runs| seconds(runs).median());
        let [tail, its_tail] =
            [&alone.1, &advised.1].map(|it| Samples::from_iter(it.concat()).quantile(0.99));
        let claimed = advised.0.iter().flat_map(|run| &run.report);
        let claimed = claimed
            .map(|it| it.json["prefetch"]["estimated_seconds_saved"].as_f64().unwrap_or(0.0));
        table.row(&[
            name.into(),
            format!("{time:.2}"),
            format!("{:.2}", its_time / time),
            format!("{:.2}", touched.elapsed.as_secs_f64() / time),
            format!("{:.0}", mebibytes_read(&alone.0).median()),
            format!("{:.0}", mebibytes_read(&advised.0).median()),
            format!("{:.2}", time - its_time),
            format!("{:.2}", Samples::from_iter(claimed).median()),
            format!("{:.2}", its_tail / tail),
        ]);
    }
    Ok(())
}

/// Makes a run, and gives the seconds that each of a neighbour's reads took while the job ran.
fn beside_neighbour(path: &Path, measure: impl FnOnce() -> Result<Run>) -> Result<(Run, Vec<f64>)> {
    #[repr(align(4096))]
    struct Page([u8; PAGE as usize]);

    let file = File::options().read(true).custom_flags(libc::O_DIRECT).open(path)?;
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let neighbour = scope.spawn(|| {
            let mut page = Page([0; _]);
            let offsets = (0..OTHER_BYTES).step_by(PAGE as usize).cycle();
            let read = |offset| {
                std::thread::sleep(NEIGHBOURS_PAUSE);
                let began = Instant::now();
                file.read_exact_at(&mut page.0, offset).map(|()| (began, began.elapsed()))
            };
            offsets
                .take_while(|_| !is_over.load(Ordering::Relaxed))
                .map(read)
                .collect::<Result<Vec<_>, _>>()
        });
        let run = measure();
        is_over.store(true, Ordering::Relaxed);
        let (run, reads) = (run?, neighbour.join().expect("it does not panic")?);
        let during =
            reads.iter().filter(|(at, _)| (run.began..run.began + run.elapsed).contains(at));
        let times = during.map(|(_, took)| took.as_secs_f64()).collect();
        Ok((run, times))
    })
}
