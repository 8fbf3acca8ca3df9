//! Where there is nothing to win, ampd reads at most 1.03 of what the kernel alone does, or stays
//! within the kernel's own spread if that is wider.

use std::fs::{self, File};
use std::process::Command;

use ampd_tests::programs::build;
use ampd_tests::{Ampd, MIB, PAGE, Process, Result, Scratch, Trial, ampd, live, wrap};

const LIMIT: u64 = 96 * MIB;
/// How many pairs of runs to make. The kernel alone reads the same each time in a steady case. In a
/// noisy one it varies by more than 3%, and fewer runs would often miss its spread.
const STEADY: usize = 5;
const NOISY: usize = 15;

/// What the trial, its untraced neighbour and ampd together read from disk.
fn bytes_read(trial: &Trial, neighbour: Option<&Command>, is_advised: bool) -> Result<u64> {
    let (cgroup, workload) = trial.hold()?;
    let cgroup = cgroup.expect("it has a limit");
    let mut neighbour = neighbour.map(|other| Process::held(other, Some(&cgroup))).transpose()?;
    let ampd = is_advised.then(|| Ampd::attach(workload.id(), &[])).transpose()?;
    neighbour.as_mut().map(Process::release).transpose()?;
    let mut bytes = cgroup.with_fresh_statistics(|| trial.complete(workload))?.bytes_read;
    bytes += neighbour.map_or(Ok(0), |neighbour| neighbour.bytes_read())?;
    if let Some((ampd, report)) = ampd.map(Ampd::finish).transpose()? {
        assert!(report.references_to("data") > 0, "{report}");
        bytes += ampd.bytes_read;
    }
    Ok(bytes)
}

#[track_caller]
fn expect_no_harm(pairs: usize, trial: &Trial, neighbour: Option<&Command>) -> Result {
    let (mut alone, mut advised) = (Vec::new(), Vec::new());
    for _ in 0..pairs {
        alone.push(bytes_read(trial, neighbour, false)?);
        advised.push(bytes_read(trial, neighbour, true)?);
    }
    alone.sort();
    advised.sort();
    // The least and greatest runs are left out of the spread, so that one stray excuses nothing.
    let allowance = (alone[pairs / 2] * 3 / 100).max(alone[pairs - 2] - alone[1]);
    let [alone_mib, advised_mib] =
        [&alone, &advised].map(|runs| Vec::from_iter(runs.iter().map(|bytes| bytes / MIB)));
    let figures = format!("MiB read alone {alone_mib:?}, with ampd {advised_mib:?}");
    println!("{figures}");
    assert!(advised[pairs / 2] <= alone[pairs / 2] + allowance, "{figures}");
    Ok(())
}

#[track_caller]
fn is_not_harmed(pairs: usize, bytes: u64, arguments: &str) -> Result {
    let scratch = Scratch::new()?;
    scratch.file("data", bytes)?;
    expect_no_harm(pairs, &Trial::new(scratch.workload(arguments)).limit(LIMIT), None)
}

#[test]
fn a_set_that_fits() -> Result {
    let _live = live!();
    is_not_harmed(STEADY, 80 * MIB, "loop data --passes 8")
}

/// Without advice there can be no harm, and one run shows that. The long cases measure the reads.
#[test]
fn random_reads_get_no_advice() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 288 * MIB)?;
    for reads in [
        "uniform data --length 144M --block 32K --passes 4",
        "skewed data --block 32K --passes 4",
        "window data --block 64K",
    ] {
        let report = Trial::new(scratch.workload(reads)).limit(LIMIT).traced(&[])?.report;
        assert!(report.totals.pages_read * PAGE > 2 * LIMIT, "{reads}: {report}");
        assert_eq!(report.pages_dropped(), 0, "{reads}: {report}");
    }
    Ok(())
}

#[test]
#[ignore = "long: cargo xtask test-long"]
fn uniform_random_at_length() -> Result {
    let _live = live!();
    is_not_harmed(NOISY, 144 * MIB, "uniform data --block 32K --passes 4")
}

#[test]
#[ignore = "long: cargo xtask test-long"]
fn skewed_random_at_length() -> Result {
    let _live = live!();
    is_not_harmed(STEADY, 288 * MIB, "skewed data --block 32K --passes 4")
}

#[test]
#[ignore = "long: cargo xtask test-long"]
fn a_sliding_window_at_length() -> Result {
    let _live = live!();
    is_not_harmed(NOISY, 288 * MIB, "window data --block 64K")
}

#[test]
fn one_pass() -> Result {
    let _live = live!();
    is_not_harmed(STEADY, 384 * MIB, "loop data")
}

#[test]
#[ignore = "long: cargo xtask test-long"]
fn heavy_writes_at_length() -> Result {
    let _live = live!();
    let reads = "uniform data --length 32M --block 64K --passes 4";
    is_not_harmed(
        NOISY,
        112 * MIB,
        &format!("{reads} then loop data --offset 32M --via write --rounds 4"),
    )
}

#[test]
fn a_loop_that_turns_random() -> Result {
    let _live = live!();
    is_not_harmed(
        STEADY,
        144 * MIB,
        "loop data --passes 3 then uniform data --offset 72M --block 64K --passes 16",
    )
}

#[test]
fn a_loop_that_moves_on_to_data_that_fits() -> Result {
    let _live = live!();
    for via in ["pread", "mmap"] {
        let [large, small] = ["--length 112M --passes 2", "--offset 112M --passes 10"];
        let jobs = format!("loop data {large} --via {via} then loop data {small} --via {via}");
        is_not_harmed(STEADY, 176 * MIB, &jobs)?;
    }
    Ok(())
}

#[test]
fn readers_that_trail_one_another() -> Result {
    let _live = live!();
    is_not_harmed(STEADY, 256 * MIB, "trailing data --via sendfile --unchecked")
}

#[test]
fn a_scan_beside_an_untraced_process_that_uses_the_same_file() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 144 * MIB)?;
    let scan = Trial::new(scratch.workload("loop data --passes 6")).limit(LIMIT);
    let hot =
        scratch.workload("uniform data --offset 120M --block 256K --delay 100 --passes 1000000");
    expect_no_harm(STEADY, &scan, Some(&hot))
}

/// Reading them changes what reclaim does, which the cases above cannot see: they read them too.
#[test]
fn with_no_advice_to_give_statistics_are_read_no_faster_than_the_kernel_flushes_them() -> Result {
    let _live = live!("strace", "cc");
    let scratch = Scratch::new()?;
    build(&scratch, "cc -shared -fPIC -o clock.so $SOURCES/stepped_clock.c")?;
    scratch.file("data", 32 * MIB)?;
    let reader = scratch.workload("uniform data --accesses 100 --delay 150 --paced");
    let (cgroup, mut workload) = Trial::new(reader).limit(LIMIT).hold()?;
    let statistics = cgroup.as_ref().expect("it has a limit").path().join("memory.stat");

    // ampd's clock moves only when this test moves it.
    let clock = File::create(scratch.join("clock"))?;
    let strace = ["strace", "-f", "--seccomp-bpf", "-e", "openat", "-o", "opens", "-P"];
    let rest = [&statistics.to_string_lossy(), "-E", "LD_PRELOAD=./clock.so"];
    let mut watched = ampd();
    watched.args(["--pid", &workload.id().to_string()]).current_dir(scratch.path());
    let watched = Ampd::spawn(wrap(&[&strace[..], &rest].concat(), &watched), None)?;
    workload.release()?;
    for milliseconds in (100..=5000).step_by(100) {
        workload.passes(1)?;
        clock.set_len(milliseconds)?;
    }
    // Only a moving clock lets ampd end, so the count is taken first.
    let reads = fs::read_to_string(scratch.join("opens"))?.matches("memory.stat").count();
    workload.wait()?.succeeded()?;
    fs::remove_file(scratch.join("clock"))?;
    watched.finish()?;

    println!("{reads} reads");
    assert!((1..=3).contains(&reads), "{reads} reads in 5 s of ampd's clock");
    Ok(())
}
