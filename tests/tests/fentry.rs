//! The probes that stand in for the tracepoints before Linux 6.12.
//!
//! Not every kernel allows them, so these are run by `cargo xtask vm-test`, which knows its kernels.

use ampd_tests::{Ampd, MIB, PAGE, Result, Scratch, ampd, expect, live};

/// From 6.5 to 6.11, sendfile and splice pass neither a tracepoint nor the function behind `read`.
#[test]
#[ignore = "needs a kernel that allows fentry"]
fn zero_copy_reads_are_seen_without_the_tracepoints() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let mut forced = ampd();
    forced.arg("--exact").env("AMPD_FORCE_FENTRY", "1").current_dir(scratch.path());
    let jobs = "loop data --via sendfile then loop data --via splice then loop data";
    let (_, report) = Ampd::spawn(forced, Some(&scratch.workload(jobs)))?.finish()?;
    assert!(
        report.json["probes"].to_string().contains("filemap_read"),
        "{}",
        report.json["probes"]
    );
    expect::near("references", report.references_to("data"), 3 * 4 * MIB / PAGE, 0.01, &report);
    Ok(())
}
