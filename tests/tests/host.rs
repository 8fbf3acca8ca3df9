//! `--all`, which only a guest of `cargo xtask vm-test` may run.

use ampd_tests::{Ampd, Cgroup, MIB, Process, Result, Scratch, live, requirements};

#[test]
#[ignore = "traces the whole machine"]
fn every_process_but_ampd_is_profiled_and_none_is_advised_unasked() -> Result {
    requirements::guest()?;
    let _live = live!();
    let (scratch, cgroup) = (Scratch::new()?, Cgroup::new(32 * MIB)?);
    scratch.file("data", 48 * MIB)?;
    let mut command = scratch.workload("loop data --paced --unchecked");
    cgroup.admit(&mut command)?;
    let mut reader = Process::spawn(&mut command)?;
    let ampd = Ampd::start(&["--all"])?;
    reader.passes(4)?;
    let (finished, report) = ampd.stop()?;

    let first = &report.json["cgroups"][0];
    assert!(
        first["path"].as_str().is_some_and(|it| cgroup.path().ends_with(&it[1..])),
        "{first:#}"
    );
    assert!(
        first["limit_bytes"] == 32 * MIB && first["findings"][0]["kind"] == "loop",
        "{first:#}"
    );
    assert!(
        finished.stdout.contains("--advise") && report.pages_dropped() == 0,
        "{}",
        finished.stdout
    );
    assert_eq!(report.json["memory"]["source"], "host");
    assert!(report.processes.iter().all(|it| it.command != "ampd"), "{:?}", report.processes);
    Ok(())
}
