//! Prefetch serves what kernel readahead misses, inside the target's limit, and nothing else.

use std::fs;

use ampd_tests::{MIB, Result, Scratch, Signal, Trial, cached_bytes, live, wait_until};
use rustix::process::{Pid, kill_process};

#[test]
fn a_stride_is_prefetched_at_the_targets_expense() -> Result {
    let _live = live!();
    const LIMIT: u64 = 24 * MIB;
    let scratch = Scratch::new()?;
    let data = scratch.file("data", 512 * MIB)?;
    let trial = Trial::new(scratch.workload("strided data --passes 3 --delay 20")).limit(LIMIT);
    let alone = trial.alone()?;
    let run = trial.traced(&[])?;

    let context = run.report.busiest_on("data");
    let used = context.advice.rest["prefetches_used"].as_u64().expect("a count");
    assert!(used > 1000 && used * 10 >= context.advice.pages_prefetched * 9, "{context}");
    assert!(run.workload.bytes_read < alone.bytes_read / 2, "the reader still waits: {context}");
    assert!(run.bytes_read() * 100 <= alone.bytes_read * 103, "{context}");
    assert!(cached_bytes(&data)? <= LIMIT, "prefetched pages escaped the limit");
    Ok(())
}

#[test]
fn a_prefetcher_that_is_killed_is_replaced() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 512 * MIB)?;
    let reader = scratch.workload("strided data --passes 1000000 --delay 20");
    let run = Trial::new(reader).limit(24 * MIB).start(&[])?;
    let members = run.cgroup.as_ref().expect("it has a limit").path().join("cgroup.procs");
    let mut known = vec![run.workload.id() as i32];
    for which in ["a prefetcher", "another prefetcher"] {
        let mut found = None;
        wait_until(which, || {
            let members = fs::read_to_string(&members)?;
            found = members.lines().flat_map(str::parse).find(|pid| !known.contains(pid));
            Ok(found.is_some())
        })?;
        kill_process(found.and_then(Pid::from_raw).expect("it was found"), Signal::KILL)?;
        known.extend(found);
    }
    run.ampd.stop().map(drop)
}

#[test]
fn random_reads_are_not_prefetched() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 64 * MIB)?;
    let report = Trial::new(scratch.workload("uniform data")).limit(24 * MIB).traced(&[])?.report;
    assert_eq!(report.sum(|context| context.advice.pages_prefetched), 0, "{report}");
    Ok(())
}
