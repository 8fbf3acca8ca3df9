//! Each way into a file's data is seen.

use ampd_tests::{GIB, MIB, PAGE, Result, Scratch, Trial, expect, live};

fn a_loop_is_seen(via: &str) -> Result {
    let scratch = Scratch::new()?;
    scratch.file("data", 16 * MIB)?;
    let trial = Trial::new(scratch.workload(&format!("loop data --passes 4 --via {via}")));
    let report = trial.traced(&["--exact"])?.report;

    let context = report.busiest_on("data");
    expect::whole_loop(context);
    assert!(context.calls("caller_a"), "{context}");
    expect::near("references", report.references_to("data"), 4 * 16 * MIB / PAGE, 0.05, &report);
    let pages_read = report.on("data").iter().map(|context| context.pages_read).sum();
    expect::near("pages read", pages_read, 16 * MIB / PAGE, 0.05, &report);
    Ok(())
}

macro_rules! each_path {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() -> Result {
            let _live = live!();
            a_loop_is_seen(&stringify!($name).replace('_', "-"))
        }
    )*};
}

each_path!(read, pread, readv, sendfile, splice, copy_file_range, io_uring);

#[test]
fn mmap_by_processes_that_each_map_the_cached_file_anew() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 16 * MIB)?;
    let script = "for pass in 1 2 3 4; do $WORKLOAD loop data --via mmap; done";
    let report = Trial::new(scratch.shell(script)).traced(&["--exact"])?.report;
    expect::whole_loop(report.through("caller_a"));
    expect::near("references", report.references_to("data"), 4 * 16 * MIB / PAGE, 0.10, &report);
    Ok(())
}

#[test]
fn reads_that_span_many_large_folios_count_each_page_once() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 64 * MIB)?;
    let run =
        Trial::new(scratch.workload("loop data --block 8M --passes 4")).traced(&["--exact"])?;
    assert_eq!(run.report.references_to("data"), 4 * 64 * MIB / PAGE, "{}", run.report);
    expect::whole_loop(run.report.busiest_on("data"));
    expect::reads_match_the_kernel(&run);
    Ok(())
}

#[test]
fn a_loop_past_4_gib_is_helped() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let start = 8 * GIB - 64 * MIB;
    scratch.file_with_hole("data", start..start + 192 * MIB)?;
    let trial = Trial::new(scratch.workload(&format!("loop data --offset {start} --passes 8")));
    let run = expect::loop_is_helped(&trial.limit(128 * MIB), 8 * 192 * MIB)?;
    expect::whole_loop(run.report.busiest_on("data"));
    Ok(())
}

#[test]
fn for_direct_io_a_note_says_why_advice_does_not_apply() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 16 * MIB)?;
    let mut run = Trial::new(scratch.workload("loop data --via direct --paced")).start(&[])?;
    ampd_tests::wait_until("the note", || {
        run.workload.passes(1)?;
        Ok(run.ampd.snapshot()?.notes("O_DIRECT"))
    })?;
    let run = run.finish()?;
    assert!(run.ampd.stdout.contains("O_DIRECT"), "{}", run.ampd.stdout);
    assert_eq!(run.report.references_to("data"), 0, "{}", run.report);
    Ok(())
}
