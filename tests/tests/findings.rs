//! Each kind of finding on the real kernel, and the two numbers behind them.

use std::fs;

use ampd_tests::mounts::Mount;
use ampd_tests::report::cache_finding;
use ampd_tests::{
    Disk, GIB, KIB, MIB, ReadRate, Report, Result, Scratch, Throttle, Trial, evict, live, run,
    wait_until,
};

fn observe(arguments: &str, limit: u64) -> Result<(Report, String)> {
    let scratch = Scratch::new()?;
    scratch.file("data", 192 * MIB)?;
    scratch.file("hot", 24 * MIB)?;
    let run = Trial::new(scratch.workload(arguments)).limit(limit * MIB).traced(&["--observe"])?;
    Ok((run.report, run.ampd.stdout))
}

fn opens_with(kind: &str, arguments: &str, limit: u64) -> Result<Report> {
    let (report, summary) = observe(arguments, limit)?;
    assert_eq!(cache_finding(&report.json)["kind"], kind, "{summary}");
    assert!(
        summary.starts_with("ampd: Storage is ") && summary.contains(&format!("ampd: {kind}: ")),
        "{summary}"
    );
    Ok(report)
}

fn unused_share(report: &Report) -> f64 {
    let unused = report.json["totals"]["pages_unused"].as_f64().unwrap_or(f64::NAN);
    unused / report.totals.pages_read as f64
}

#[test]
fn passes_over_more_than_fits_are_a_loop_that_wastes_little() -> Result {
    let _live = live!();
    for via in ["pread", "mmap"] {
        let report = opens_with("loop", &format!("loop data --passes 4 --via {via}"), 128)?;
        assert_eq!(cache_finding(&report.json)["contexts"][0], *report.busiest_on("data").id);
        assert!(unused_share(&report) < 0.15, "{report}");
    }
    Ok(())
}

#[test]
fn random_faults_are_wasted_readahead() -> Result {
    let _live = live!();
    let report = opens_with("wasted-readahead", "uniform data --via mmap --accesses 600", 96)?;
    let expected = 1.0 - 600.0 / report.totals.pages_read as f64;
    assert!((unused_share(&report) - expected).abs() < 0.05, "{report}");
    Ok(())
}

#[test]
fn rereads_between_the_pieces_of_one_pass_are_pollution() -> Result {
    let _live = live!();
    let piece = |index| format!("loop data --offset {}M --length 64M --caller b", 64 * index);
    let jobs = [0, 1, 2].map(|index| format!("loop hot then {}", piece(index))).join(" then ");
    opens_with("pollution", &format!("{jobs} then loop hot"), 64).map(drop)
}

#[test]
fn random_rereads_are_too_little_memory() -> Result {
    let _live = live!();
    let arguments = "uniform data --via mmap --mapping random --length 96M --passes 2";
    opens_with("too-little-memory", arguments, 48).map(drop)
}

#[test]
fn scattered_first_reads_are_a_cold_start() -> Result {
    let _live = live!();
    opens_with("cold-start", "uniform data --accesses 4000", 512).map(drop)
}

#[test]
fn one_pass_or_data_that_fits_is_no_misuse_of_the_cache() -> Result {
    let _live = live!();
    for (arguments, limit) in
        [("loop data", 96), ("loop hot --passes 50", 96), ("uniform hot --via mmap --passes 8", 96)]
    {
        let (report, summary) = observe(arguments, limit)?;
        assert!(cache_finding(&report.json).is_null(), "{summary}");
    }
    Ok(())
}

fn seconds_waited(report: &Report) -> f64 {
    let files = report.json["files"].as_array().into_iter().flatten();
    let data = files.filter(|it| it["path"].to_string().ends_with("/data\""));
    data.filter_map(|it| it["seconds_waited"].as_f64()).sum()
}

/// The disk stands still from before one report until after another. So at any speed of the machine,
/// the wait spans those two, and lies within the capture.
#[test]
fn a_wait_for_a_read_counts_in_full() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::with_readahead(&scratch, 128 * MIB, 128 * KIB)?;
    let data = disk.root.file("data", 32 * MIB)?;
    let clock = |report: &Report| report.json["capture"]["seconds"].as_f64().unwrap_or(f64::NAN);
    for job in ["loop data", "loop data --via mmap", "uniform data --accesses 400"] {
        // A loop that takes up where this one ends waits for readahead, not for a miss of its own.
        evict(&data)?;
        run(&mut disk.root.workload("loop data --length 16M"))?.succeeded()?;
        let still = ReadRate { reads: 100_000, bytes: 2 };
        let throttle = Throttle::enter(&Disk::holding(&data)?, still)?;
        let trial = Trial::new(disk.root.workload(&format!("{job} --offset 16M"))).warm();
        let run = trial.start(&["--observe"])?;
        wait_until("the reader to block", || {
            let has_data = run.workload.descriptors()?.iter().any(|it| it.ends_with("/data"));
            let status = fs::read_to_string(format!("/proc/{}/status", run.workload.id()))?;
            Ok(has_data && status.contains("disk sleep"))
        })?;
        let first = clock(&run.ampd.snapshot()?);
        let second =
            clock(&run.ampd.snapshot_when("a later report", |it| clock(it) > first + 0.5)?);
        throttle.set(ReadRate { bytes: GIB, ..still })?;

        let report = run.finish()?.report;
        let (waited, bounds) = (seconds_waited(&report), second - first..=clock(&report));
        assert!(bounds.contains(&waited), "{job}: {waited} is outside {bounds:?}");
    }
    Ok(())
}

#[test]
fn a_wait_for_a_write_does_not_count() -> Result {
    let _live = live!("dd");
    let scratch = Scratch::new()?;
    scratch.file("data", 32 * MIB)?;
    let write = scratch.shell("dd if=/dev/zero of=data bs=1M count=16 conv=notrunc,fsync");
    assert_eq!(seconds_waited(&Trial::new(write).traced(&["--observe"])?.report), 0.0);
    Ok(())
}
