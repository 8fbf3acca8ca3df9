//! Prefetch serves what kernel readahead misses, inside the target's limit, and nothing else.

use ampd_tests::mounts::Mount;
use ampd_tests::{
    Disk, GIB, KIB, MIB, ReadRate, Result, Running, Scratch, Signal, Throttle, Trial, cached_bytes,
    live, wait_until,
};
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
    kill_helper(&run)?;
    kill_helper(&run)?;
    run.ampd.stop().map(drop)
}

#[test]
fn a_warm_start_goes_on_after_its_fetcher_is_killed() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::with_readahead(&scratch, 128 * MIB, 128 * KIB)?;
    let data = disk.root.file("data", 16 * MIB)?;
    let file = scratch.join("remembered");
    let flags = ["--remember", &file.to_string_lossy()];
    let trial = Trial::new(disk.root.workload("loop data --paced")).limit(256 * MIB);
    let mut first = trial.start(&flags)?;
    first.workload.passes(1)?;
    first.finish()?;

    // The target is idle, and the disk stands still, so the first fetcher cannot finish.
    ampd_tests::evict(&data)?;
    let still = ReadRate { reads: 100_000, bytes: 2 };
    let throttle = Throttle::enter(&Disk::holding(&data)?, still)?;
    let run = trial.warm().start(&flags)?;
    kill_helper(&run)?;
    throttle.set(ReadRate { bytes: GIB, ..still })?;
    run.ampd.snapshot_when("the warm start", |it| it.json["warm_start"]["state"] == "done")?;
    assert!(cached_bytes(&data)? >= 15 * MIB);
    run.finish().map(drop)
}

/// Waits for a helper to join the target's cgroup, kills it, and waits for it to leave.
fn kill_helper(run: &Running) -> Result {
    let (cgroup, mut helper) = (run.cgroup.as_ref().expect("it has a limit"), None);
    wait_until("a helper", || {
        helper = cgroup.members()?.into_iter().find(|&pid| pid != run.workload.id());
        Ok(helper.is_some())
    })?;
    let helper = helper.expect("it was found");
    kill_process(Pid::from_raw(helper as i32).expect("not zero"), Signal::KILL)?;
    wait_until("the helper to end", || Ok(!cgroup.members()?.contains(&helper)))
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
