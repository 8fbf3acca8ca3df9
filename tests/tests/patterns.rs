//! Workloads with a known answer get it on the real kernel, at default settings.

use ampd_tests::{MIB, PAGE, Report, Result, Scratch, Trial, expect, live};

/// The report on a workload whose file, `data`, has this many bytes.
fn profile(bytes: u64, arguments: &str) -> Result<Report> {
    let scratch = Scratch::new()?;
    scratch.file("data", bytes)?;
    Ok(Trial::new(scratch.workload(arguments)).traced(&[])?.report)
}

#[track_caller]
fn expect_process(report: &Report, pattern: &str) {
    let process = report.processes.iter().find(|process| process.command.contains("workload"));
    assert_eq!(process.map(|it| &*it.pattern), Some(pattern), "{:?}", report.processes);
}

#[test]
fn a_loop_by_read() -> Result {
    let _live = live!();
    let report = profile(32 * MIB, "loop data --via read --passes 6")?;
    let context = report.busiest_on("data");
    expect::whole_loop(context);
    assert!(context.recency.is_some_and(|recency| recency < 0.05), "{context}");
    expect::near("distinct pages", context.distinct_pages, 32 * MIB / PAGE, 0.1, &report);
    expect_process(&report, "loop");
    assert_eq!((report.schema, report.page_size, report.totals.events_lost), (1, PAGE, 0));
    Ok(())
}

#[test]
fn three_passes_over_one_mebibyte_are_enough() -> Result {
    let _live = live!();
    expect::whole_loop(profile(MIB, "loop data --passes 3")?.busiest_on("data"));
    Ok(())
}

#[test]
fn a_few_pages_are_too_little_evidence() -> Result {
    let _live = live!();
    expect::pattern(profile(3 * PAGE, "loop data")?.busiest_on("data"), "unknown");
    Ok(())
}

#[test]
fn a_loop_by_512_byte_reads_counts_each_page_once_a_pass() -> Result {
    let _live = live!();
    let report = profile(8 * MIB, "loop data --via read --block 512 --passes 4")?;
    let context = report.busiest_on("data");
    expect::whole_loop(context);
    expect::near("references", context.references, 4 * 8 * MIB / PAGE, 0.05, &report);
    Ok(())
}

#[test]
fn a_read_past_the_end_counts_only_the_pages_that_exist() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 3 * PAGE)?;
    let report = Trial::new(scratch.dd_loop("data", 1)).traced(&["--exact"])?.report;
    assert_eq!(report.references_to("data"), 3, "{report}");
    Ok(())
}

#[test]
fn a_loop_that_is_reshuffled_on_each_pass() -> Result {
    let _live = live!();
    expect::whole_loop(profile(32 * MIB, "shuffled data --passes 8")?.busiest_on("data"));
    Ok(())
}

#[test]
fn one_sequential_pass() -> Result {
    let _live = live!();
    let report = profile(32 * MIB, "loop data")?;
    expect::pattern(report.busiest_on("data"), "sequential");
    assert_eq!(report.busiest_on("data").recency, None);
    expect_process(&report, "sequential");
    Ok(())
}

#[test]
fn clustered() -> Result {
    let _live = live!();
    let report = profile(64 * MIB, "clustered data")?;
    expect::pattern(report.busiest_on("data"), "clustered");
    expect_process(&report, "clustered");
    Ok(())
}

#[test]
fn uniform_random() -> Result {
    let _live = live!();
    let report = profile(16 * MIB, "uniform data --passes 16")?;
    expect::pattern(report.busiest_on("data"), "other");
    expect_process(&report, "other");
    Ok(())
}

#[test]
fn skewed_random() -> Result {
    let _live = live!();
    let report = profile(16 * MIB, "skewed data --passes 32")?;
    assert_ne!(report.busiest_on("data").pattern, "loop", "{report}");
    expect_process(&report, "probabilistic");
    Ok(())
}

#[test]
fn the_verdict_follows_a_change_of_phase() -> Result {
    let _live = live!();
    for (jobs, last) in [
        ("loop data --passes 8 then uniform data --passes 8", "other"),
        ("uniform data --passes 8 then loop data --passes 8", "loop"),
    ] {
        let report = profile(16 * MIB, jobs)?;
        assert_eq!(report.on("data").len(), 1, "both phases have one stack:\n{report}");
        expect::pattern(report.busiest_on("data"), last);
    }
    Ok(())
}

#[test]
fn two_threads_through_one_read_function() -> Result {
    let _live = live!();
    let report = profile(16 * MIB, "loop data --passes 8 and clustered data --caller b")?;
    let (looping, clustered) = (report.through("caller_a"), report.through("caller_b"));
    expect::whole_loop(looping);
    expect::pattern(clustered, "clustered");
    assert_eq!(looping.stack[0].offset, clustered.stack[0].offset);
    Ok(())
}
