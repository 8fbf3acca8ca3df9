//! Assertions that many tests share. Each shows the report when it fails.

use std::path::Path;

use crate::report::Context;
use crate::{Finished, MIB, PAGE, Report, Result, Traced, Trial, cached_bytes};

/// `actual` is within `tolerance`, a share, of `expected`.
#[track_caller]
pub fn near(what: &str, actual: u64, expected: u64, tolerance: f64, report: &Report) {
    let error = actual.abs_diff(expected) as f64 / expected as f64;
    println!("{what}: off by {error:.3}, of {tolerance} allowed");
    assert!(error <= tolerance, "{what}: {actual}, expected {expected}\n{report}");
}

/// The context has this pattern.
#[track_caller]
pub fn pattern(context: &Context, pattern: &str) {
    assert!(context.pattern == pattern, "expected {pattern}, got {context}");
}

/// The context is a loop with a whole stack.
#[track_caller]
pub fn whole_loop(context: &Context) {
    pattern(context, "loop");
    assert!(context.stack_complete, "{context}");
}

/// The report's disk reads are within 5% of the kernel's count for the command and ampd's prefetch.
#[track_caller]
pub fn reads_match_the_kernel(run: &Traced) {
    let prefetched = run.report.sum(|context| context.advice.pages_prefetched);
    let kernel = if prefetched == 0 { run.workload.bytes_read } else { run.bytes_read() } / PAGE;
    near("pages read", run.report.totals.pages_read, kernel, 0.05, &run.report);
}

/// With ampd, a loop that goes through `bytes` in all reads at most 0.70 of what it reads alone.
/// Where the kernel alone already does that well, it reads no more than the kernel does.
#[track_caller]
pub fn loop_is_helped(trial: &Trial, bytes: u64) -> Result<Traced> {
    let alone = trial.alone()?.bytes_read as f64;
    let run = trial.traced(&[])?;
    let most = if alone <= 0.70 * bytes as f64 { 1.03 } else { 0.70 };
    let ratio = run.bytes_read() as f64 / alone;
    let figures = format!("{ratio:.2} of the kernel's {:.0} MiB", alone / MIB as f64);
    println!("ampd read {figures}");
    assert!(ratio <= most, "read {figures}, expected at most {most}\n{}", run.report);
    Ok(run)
}

/// The file, which was wholly cached, has not been advised. Advice for a loop drops a third of it
/// or more; a kernel that reclaims idle memory by itself may take a few pages.
#[track_caller]
pub fn still_cached(path: &Path) -> Result {
    let (cached, size) = (cached_bytes(path)?, path.metadata()?.len());
    assert!(cached >= size - size / 20, "only {cached} of {size} bytes of {path:?} are cached");
    Ok(())
}

/// ampd refused with this exit status and one line, which has each of `words` in any letter case.
#[track_caller]
pub fn refusal(ampd: &Finished, status: i32, words: &[&str]) {
    assert_eq!(ampd.status.code(), Some(status), "{}", ampd.stderr);
    assert_eq!(ampd.stderr.trim().lines().count(), 1, "{}", ampd.stderr);
    assert!(!ampd.stderr.contains("ampd: tracing") && ampd.stdout.is_empty(), "{ampd:?}");
    for word in words {
        let line = ampd.stderr.to_lowercase();
        assert!(line.contains(&word.to_lowercase()), "no `{word}` in: {}", ampd.stderr);
    }
}
