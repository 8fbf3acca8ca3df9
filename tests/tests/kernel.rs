//! One small test of each thing that depends on the kernel's version.
//!
//! These also run in an emulated guest, so they use no programs but `sh`, `dd` and the workload.

use ampd_tests::report::Context;
use ampd_tests::{Ampd, Cgroup, MIB, PAGE, Result, Scratch, Trial, expect, live, run};

#[test]
fn reads_are_counted_and_classified_by_whole_stacks() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 8 * MIB)?;
    // SAFETY: the call takes and returns plain numbers.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    let jobs =
        format!("loop data --passes 4 and uniform data --passes 4 --block {page} --caller b");
    let report = Trial::new(scratch.workload(&jobs)).traced(&["--exact"])?.report;

    expect::whole_loop(report.through("caller_a"));
    expect::pattern(report.through("caller_b"), "other");
    expect::near("references", report.references_to("data"), 8 * 8 * MIB / PAGE, 0.01, &report);
    Ok(())
}

#[test]
fn a_cold_scan_does_not_show_readahead_as_hits() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 64 * MIB)?;
    let run = Trial::new(scratch.workload("loop data")).traced(&[])?;

    expect::reads_match_the_kernel(&run);
    let scan = run.report.busiest_on("data");
    expect::pattern(scan, "sequential");
    // On a slow disk, ampd reads some of them for it.
    let is_fetched = |it: &&Context| it.calls("read ahead by ampd");
    let fetched = run.report.on("data").into_iter().find(is_fetched).map_or(0, |it| it.pages_read);
    expect::near(
        "pages of the scan",
        scan.pages_read + fetched,
        64 * MIB / PAGE,
        0.01,
        &run.report,
    );
    Ok(())
}

#[test]
fn a_mapped_loop_shows_once_it_refaults() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 96 * MIB)?;
    let trial = Trial::new(scratch.workload("loop data --via mmap --passes 4")).limit(48 * MIB);
    let run = trial.traced(&["--observe"])?;

    expect::whole_loop(run.report.busiest_on("data"));
    expect::reads_match_the_kernel(&run);
    Ok(())
}

#[test]
fn written_pages_are_references_and_not_disk_reads() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 8 * MIB)?;
    let report = Trial::new(scratch.workload("loop data --via write")).traced(&["--exact"])?.report;

    let writer = report.busiest_on("data");
    expect::near("references", writer.references, 8 * MIB / PAGE, 0.05, &report);
    assert_eq!(writer.pages_read, 0, "{report}");
    Ok(())
}

#[test]
fn the_dd_loop_reads_less() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 144 * MIB)?;
    let trial = Trial::new(scratch.dd_loop("data", 8)).limit(96 * MIB);
    let run = expect::loop_is_helped(&trial, 8 * 144 * MIB)?;
    expect::pattern(run.report.busiest_on("data"), "loop");
    Ok(())
}

#[test]
fn a_memory_limit_works_from_a_cgroup_that_holds_processes() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 64 * MIB)?;
    let login = Cgroup::unlimited()?;
    let mut ampd = ampd_tests::ampd();
    ampd.args(["--memory-limit", "32M"]).current_dir(scratch.path());
    login.admit(&mut ampd)?;
    let (ampd, report) = Ampd::spawn(ampd, Some(&scratch.dd_loop("data", 3)))?.finish()?;

    assert_eq!(report.json["memory"]["limit_bytes"], 32 * MIB, "{report}");
    assert!(ampd.bytes_read >= (64 + 2 * 32) * MIB, "the limit did not hold: {ampd:?}");
    Ok(())
}

#[test]
fn a_cgroup_is_traced_with_processes_that_join_later() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("inside", 4 * MIB)?;
    scratch.file("outside", 4 * MIB)?;
    let cgroup = Cgroup::unlimited()?;
    let ampd = Ampd::start(&["--cgroup", &cgroup.path().to_string_lossy()])?;

    let mut member = scratch.workload("loop inside --passes 4");
    cgroup.admit(&mut member)?;
    run(&mut member)?.succeeded()?;
    run(&mut scratch.workload("loop outside --passes 4"))?.succeeded()?;

    let (_, report) = ampd.stop()?;
    expect::whole_loop(report.busiest_on("inside"));
    assert!(report.on("outside").is_empty(), "{report}");
    Ok(())
}
