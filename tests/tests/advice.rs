//! Loops that do not fit read less with ampd. These judge bytes, never time.

use ampd_tests::{Ampd, Cgroup, MIB, Process, Result, Scratch, Trial, cached_bytes, expect, live};

const DATA: u64 = 192 * MIB;
const LIMIT: u64 = 128 * MIB;

fn eight_passes_are_helped(arguments: &str) -> Result {
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let trial = Trial::new(scratch.workload(arguments)).limit(LIMIT);
    expect::loop_is_helped(&trial, 8 * DATA).map(drop)
}

/// A pass that LRU would read whole reads at most 0.70 of it.
#[track_caller]
fn expect_saving(bytes_read: u64, passes: u64) {
    let share = bytes_read as f64 / (passes * DATA) as f64;
    println!("{share:.2} of each pass came from disk");
    assert!(share <= 0.70);
}

#[test]
fn a_shell_that_runs_dd_eight_times() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 384 * MIB)?;
    let trial = Trial::new(scratch.dd_loop("data", 8)).limit(256 * MIB);
    let run = expect::loop_is_helped(&trial, 8 * 384 * MIB)?;

    expect::reads_match_the_kernel(&run);
    assert!(run.ampd.peak_resident < 100 * MIB, "{:?}", run.ampd);
    let context = run.report.busiest_on("data");
    expect::whole_loop(context);
    assert!(context.advice.pages_dropped > 0, "{context}");
    assert!(context.advice.rest["estimated_pages_saved"].as_i64() > Some(0), "{context}");
    Ok(())
}

#[test]
fn a_loop_by_read() -> Result {
    let _live = live!();
    eight_passes_are_helped("loop data --via read --passes 8")
}

#[test]
fn a_loop_by_mmap() -> Result {
    let _live = live!();
    eight_passes_are_helped("loop data --via mmap --passes 8")
}

#[test]
fn a_loop_that_is_reshuffled_on_each_pass() -> Result {
    let _live = live!();
    // At half this size, a few bursts of 8 MiB of readahead decide the result.
    let scratch = Scratch::new()?;
    scratch.file("data", 2 * DATA)?;
    let trial = Trial::new(scratch.workload("shuffled data --block 1M --passes 8"));
    expect::loop_is_helped(&trial.limit(2 * LIMIT), 16 * DATA).map(drop)
}

#[test]
fn two_loops_and_a_hot_set_in_one_file() -> Result {
    let _live = live!();
    eight_passes_are_helped(
        "loop data --length 96M --rounds 8
         then loop data --offset 96M --length 80M --caller b
         then uniform data --offset 176M --block 64K --passes 4 --caller c",
    )
}

#[test]
fn a_loop_over_thousands_of_small_files() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.files("tree", 4096, DATA / 4096)?;
    let script = "for pass in 1 2 3 4 5 6 7 8; do $WORKLOAD loop tree; done";
    expect::loop_is_helped(&Trial::new(scratch.shell(script)).limit(LIMIT), 8 * DATA).map(drop)
}

#[test]
fn a_loop_over_data_that_grows() -> Result {
    let _live = live!();
    let passes = (0..8).map(|pass| format!("loop data --length {}M", 164 + 4 * pass));
    eight_passes_are_helped(&Vec::from_iter(passes).join(" then "))
}

#[test]
fn a_loop_whose_data_is_replaced() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("old", DATA)?;
    scratch.file("new", DATA)?;
    let trial = Trial::new(scratch.workload("loop old --passes 8 then loop new --passes 8"));
    expect::loop_is_helped(&trial.limit(LIMIT), 16 * DATA).map(drop)
}

#[test]
fn a_loop_beside_anonymous_memory() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let trial = Trial::new(scratch.workload("loop data --passes 8 --ballast 128M"));
    expect::loop_is_helped(&trial.limit(2 * LIMIT), 8 * DATA).map(drop)
}

#[test]
fn a_sequential_process_gives_up_its_pages_before_another_that_will_return() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let table = scratch.file("table", 48 * MIB)?;
    scratch.file("backup", 2 * DATA)?;
    let script = "$WORKLOAD loop table --passes 3; $WORKLOAD loop backup --caller b --delay 100";
    let report = Trial::new(scratch.shell(script)).limit(LIMIT).traced(&[])?.report;

    assert!(report.through("caller_b").advice.pages_dropped > 0, "{report}");
    assert_eq!(report.through("caller_a").advice.pages_dropped, 0, "{report}");
    assert!(cached_bytes(&table)? >= 32 * MIB, "the table was evicted\n{report}");
    Ok(())
}

#[test]
fn advice_does_not_lapse_when_it_has_ended_reclaim() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let mut run = Trial::new(scratch.workload("loop data --paced")).limit(LIMIT).start(&[])?;
    run.workload.passes(3)?;
    for _ in 0..8 {
        expect_saving(run.workload.passes(4)?, 4);
    }
    run.finish().map(drop)
}

#[test]
fn a_limit_on_an_ancestor_is_found() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let parent = Cgroup::new(LIMIT)?;
    let child = parent.child()?;
    let mut reader = Process::held(&scratch.workload("loop data --paced"), Some(&child))?;
    let ampd = Ampd::attach(reader.id(), &[])?;
    reader.release()?;
    reader.passes(3)?;
    expect_saving(reader.passes(4)?, 4);
    assert_eq!(ampd.stop()?.1.json["memory"]["limit_bytes"], LIMIT);
    Ok(())
}

#[test]
fn attaching_in_mid_loop_gives_the_same_verdicts_and_saves_reads() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    scratch.file("hot", 4 * MIB)?;
    let jobs = "loop data --paced and uniform hot --caller b --background --block 32K --delay 50";
    let (_cgroup, mut reader) = Trial::new(scratch.workload(jobs)).limit(LIMIT).hold()?;
    reader.release()?;
    reader.passes(2)?;

    reader.send(&"\n".repeat(6))?;
    let ampd = Ampd::attach(reader.id(), &[])?;
    reader.wait_for("the passes", |reader| reader.stdout().lines().count() == 8)?;
    reader.passes(2)?;
    expect_saving(reader.passes(4)?, 4);

    let (ampd, report) = ampd.stop()?;
    expect::whole_loop(report.through("caller_a"));
    expect::pattern(report.through("caller_b"), "other");
    assert!(report.through("caller_a").uses("data"), "{report}");
    assert!(ampd.peak_resident < 100 * MIB, "{ampd:?}");
    Ok(())
}

#[test]
fn advice_follows_the_limit_down_and_up() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let mut run = Trial::new(scratch.workload("loop data --paced")).limit(2 * DATA).start(&[])?;
    let cgroup = run.cgroup.as_ref().expect("it has a limit");
    run.workload.passes(3)?;
    assert_eq!(run.ampd.snapshot()?.pages_dropped(), 0);

    cgroup.set_limit(LIMIT)?;
    run.workload.passes(3)?;
    expect_saving(run.workload.passes(4)?, 4);
    // The kernel alone keeps part of a loop that used to fit, so the saving is no proof of advice.
    assert!(run.ampd.snapshot()?.pages_dropped() > 0);

    cgroup.set_limit(2 * DATA)?;
    run.workload.passes(3)?;
    let read = run.workload.passes(2)?;
    assert!(read < DATA / 100, "the loop fits, yet {read} bytes came from disk");
    run.finish().map(drop)
}

#[test]
fn a_loop_that_fits_gets_no_advice_and_a_reason() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 96 * MIB)?;
    let report = Trial::new(scratch.dd_loop("data", 8)).limit(LIMIT).traced(&[])?.report;
    let context = report.busiest_on("data");
    expect::pattern(context, "loop");
    // Whether its first pass is read ahead depends on the disk.
    assert_eq!(report.pages_dropped(), 0, "{report}");
    assert_ne!(context.advice.rest["reason"], "", "{context}");
    Ok(())
}

#[test]
fn observing_never_advises() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let report = Trial::new(scratch.dd_loop("data", 4)).limit(LIMIT).traced(&["--observe"])?.report;
    expect::pattern(report.busiest_on("data"), "loop");
    assert_eq!(
        report.sum(|it| it.advice.pages_dropped + it.advice.pages_prefetched),
        0,
        "{report}"
    );
    Ok(())
}

#[test]
fn a_loop_in_reads_of_32_mib() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 384 * MIB)?;
    let trial = Trial::new(scratch.workload("loop data --block 32M --passes 8")).limit(300 * MIB);
    expect::loop_is_helped(&trial, 8 * 384 * MIB).map(drop)
}

#[test]
fn a_loop_whose_main_thread_has_exited_keeps_its_stacks_limit_and_advice() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let trial = Trial::new(scratch.workload("loop data --passes 8 --leader-exits")).limit(LIMIT);
    let report = expect::loop_is_helped(&trial, 8 * DATA)?.report;
    expect::whole_loop(report.through("caller_a"));
    assert_eq!(report.json["memory"]["limit_bytes"], LIMIT);
    Ok(())
}

#[test]
fn nothing_is_saved_on_a_file_of_holes() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    std::fs::File::create(scratch.join("data"))?.set_len(DATA)?;
    let report = Trial::new(scratch.dd_loop("data", 6)).limit(LIMIT).traced(&[])?.report;
    let saved = report.json["totals"]["estimated_pages_saved"].as_i64().expect("a count");
    assert!(saved.abs() < 256, "{report}");
    Ok(())
}
