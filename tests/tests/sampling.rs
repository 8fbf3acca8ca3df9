//! Counts, verdicts and advice stay right when a busy target forces a coarse sample.

use ampd_tests::programs::build;
use ampd_tests::{
    MIB, PAGE, Report, Result, Running, Scratch, Trial, expect, live, run, wait_until,
};

const TIGHT_BUDGET: [&str; 2] = ["--cpu-budget", "0.5"];
const BUSY: &str = "loop busy --block 4K --unchecked";
const DATA: u64 = 192 * MIB;

fn expect_advice_on_the_loop(mut run: Running) -> Result {
    run.workload.passes(3)?;
    let share = run.workload.passes(4)? as f64 / (4 * DATA) as f64;

    let run = run.finish()?;
    assert!(share <= 0.70, "{share:.2} of each pass came from disk\n{}", run.report);
    expect::reads_match_the_kernel(&run);
    Ok(())
}

fn until_sampled(run: &Running) -> Result {
    run.ampd.snapshot_when("sampling", |report| report.sampling_rate() <= 1.0 / 8.0).map(drop)
}

#[test]
fn scaled_counts_and_verdicts_survive_a_change_of_rate() -> Result {
    let _live = live!();
    const PAGES: u64 = 32 * MIB / PAGE;
    let scratch = Scratch::new()?;
    scratch.file("busy", PAGES * PAGE)?;
    run(&mut scratch.workload("loop busy"))?.succeeded()?;
    let jobs = format!("{BUSY} --passes 3 then uniform busy --unchecked --caller b --rounds 60");
    let report = Trial::new(scratch.workload(&jobs)).warm().traced(&TIGHT_BUDGET)?.report;

    assert!(report.sampling_rate() < 1.0, "{}", report.json["health"]);
    for (caller, pattern, passes) in [("caller_a", "loop", 180), ("caller_b", "other", 60)] {
        let context = report.through(caller);
        expect::pattern(context, pattern);
        expect::near("references", context.references, passes * PAGES, 0.05, &report);
        expect::near("distinct pages", context.distinct_pages, PAGES, 0.15, &report);
    }
    assert_eq!(report.totals.events_lost, 0);
    Ok(())
}

#[test]
fn short_and_long_reads_from_one_place_are_counted_apart() -> Result {
    let _live = live!("cc");
    const RECORDS: u64 = 256;
    const PASSES: u64 = 200;
    let scratch = Scratch::new()?;
    scratch.file("data", RECORDS * 17 * PAGE)?;
    build(&scratch, "cc -O2 -o records $SOURCES/records.c && cat data >/dev/null")?;
    let trial = Trial::new(scratch.shell(&format!("exec ./records data {PASSES}"))).warm();
    let report = trial.traced(&TIGHT_BUDGET)?.report;

    assert!(report.sampling_rate() < 1.0, "{}", report.json["health"]);
    // A call site of its own holds back at most 1.5/64 of its count. A shared one errs by lot.
    for (function, pages) in [("header", 1), ("body", 16)] {
        let references = report.through(function).references;
        expect::near(function, references, PASSES * RECORDS * pages, 0.025, &report);
    }
    Ok(())
}

#[test]
fn exact_never_samples() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("busy", 8 * MIB)?;
    let trial = Trial::new(scratch.workload(&format!("{BUSY} --passes 200")));
    let report = trial.traced(&["--exact"])?.report;
    assert_eq!(report.sampling_rate(), 1.0);
    assert_eq!(report.references_to("busy"), 200 * 8 * MIB / PAGE, "{report}");
    Ok(())
}

#[test]
fn small_and_rare_contexts_are_found_beside_a_busy_one() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    for (name, bytes) in [("busy", 16 * MIB), ("small", MIB), ("rare", 2 * PAGE)] {
        scratch.file(name, bytes)?;
        run(&mut scratch.workload(&format!("loop {name}")))?.succeeded()?;
    }
    // Everything is cached, so no miss gives a context away.
    let jobs = format!(
        "loop small --caller b --paced then loop rare --caller c --depth 1 and {BUSY} --background"
    );
    let mut run = Trial::new(scratch.workload(&jobs)).warm().start(&[])?;
    until_sampled(&run)?;
    run.workload.passes(3)?;

    let report = run.finish()?.report;
    expect::whole_loop(report.through("caller_b"));
    assert!(report.through("caller_c").uses("rare"), "{report}");
    Ok(())
}

#[test]
fn every_miss_is_traced_and_advice_holds() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("busy", 4 * MIB)?;
    scratch.file("data", DATA)?;
    let jobs = format!("loop data --block 4K --paced and {BUSY} --caller b --background");
    let run = Trial::new(scratch.workload(&jobs)).limit(128 * MIB).start(&TIGHT_BUDGET)?;
    until_sampled(&run)?;
    expect_advice_on_the_loop(run)
}

#[test]
fn the_sample_grows_finer_again_when_the_target_calms_down() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("busy", 16 * MIB)?;
    let mut run = Trial::new(scratch.workload(&format!("{BUSY} --paced"))).start(&TIGHT_BUDGET)?;
    let mut coarse = 1.0;
    wait_until("sampling", || {
        run.workload.passes(50)?;
        coarse = run.ampd.snapshot()?.sampling_rate();
        Ok(coarse < 1.0)
    })?;
    run.ampd.snapshot_when("a finer sample", |report| report.sampling_rate() > coarse).map(drop)
}

fn seconds(report: &Report, name: &str) -> f64 {
    report.json["health"][name].as_f64().unwrap_or(f64::NAN)
}

#[test]
fn past_its_budget_ampd_rests_and_still_counts_every_disk_read() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 96 * MIB)?;
    let trial = Trial::new(scratch.workload("loop data --paced")).limit(64 * MIB);
    let mut run = trial.start(&["--cpu-budget", "0.1"])?;
    wait_until("a rest", || {
        run.workload.passes(10)?;
        Ok(seconds(&run.ampd.snapshot()?, "seconds_rested") > 0.5)
    })?;
    let dropped = run.ampd.snapshot()?.pages_dropped();
    run.workload.passes(4)?;

    let run = run.finish()?;
    assert!(dropped > 0 && run.report.pages_dropped() == dropped, "{}", run.report);
    expect::reads_match_the_kernel(&run);
    Ok(())
}

#[test]
fn a_report_comes_to_give_the_time_that_the_probes_took() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", MIB)?;
    let run = Trial::new(scratch.workload("loop data --passes 1000000000")).warm().start(&[])?;
    run.ampd.snapshot_when("the probes' time", |report| {
        report.json["health"]["probe_cpu_seconds"].as_f64().is_some_and(|it| it > 0.0)
    })?;
    Ok(())
}
