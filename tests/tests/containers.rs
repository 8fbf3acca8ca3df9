//! Targets in namespaces that ampd is outside of, and ampd inside one.

use std::process::Command;

use ampd_tests::programs::build;
use ampd_tests::{Ampd, Cgroup, MIB, Process, Report, Result, Scratch, ampd, expect, live, wrap};

const DATA: u64 = 144 * MIB;

/// A reader with its own root, PID and mount namespaces. No path inside exists outside.
fn container(scratch: &Scratch) -> Result<Command> {
    build(
        scratch,
        "mkdir -p root/app root/old; cc -O2 -static -o root/app/reader $SOURCES/reader.c",
    )?;
    scratch.file("root/app/data", DATA)?;
    let enter = "mount --bind root root; cd root; pivot_root . old; cd /app; exec /app/reader";
    Ok(wrap(&["unshare", "--mount", "--pid", "--fork"], &scratch.shell(enter)))
}

#[track_caller]
fn expect_resolved_and_advised(report: &Report, reader: &mut Process) -> Result {
    let context = report.through("scan_file");
    expect::whole_loop(context);
    assert!(context.files[0].path.ends_with("/app/data"), "{context}");
    assert!(context.advice.pages_dropped > 0, "{context}");
    reader.passes(1).map(drop)
}

#[test]
fn a_container_that_is_already_running_is_traced_by_pid() -> Result {
    let _live = live!("cc", "unshare", "pivot_root");
    let scratch = Scratch::new()?;
    let cgroup = Cgroup::new(96 * MIB)?;
    let mut reader = Process::held(&container(&scratch)?, Some(&cgroup))?;
    reader.release()?;
    reader.passes(1)?;

    let ampd = Ampd::attach(reader.id(), &[])?;
    reader.passes(6)?;
    let (_, report) = ampd.stop()?;
    let members = cgroup.members()?;
    assert!(report.processes.iter().all(|it| members.contains(&it.pid)), "{:?}", report.processes);
    expect_resolved_and_advised(&report, &mut reader)
}

#[test]
fn a_container_that_starts_later_is_traced_by_an_ancestor_cgroup() -> Result {
    let _live = live!("cc", "unshare", "pivot_root");
    let scratch = Scratch::new()?;
    let service = Cgroup::new(96 * MIB)?;
    let ampd = Ampd::start(&["--cgroup", &service.path().to_string_lossy()])?;

    let cgroup = service.child()?;
    let mut reader = Process::held(&container(&scratch)?, Some(&cgroup))?;
    reader.release()?;
    reader.passes(6)?;
    expect_resolved_and_advised(&ampd.stop()?.1, &mut reader)
}

#[test]
fn a_running_process_that_is_moved_into_the_cgroup_is_traced() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let cgroup = Cgroup::unlimited()?;
    let ampd = Ampd::start(&["--cgroup", &cgroup.path().to_string_lossy(), "--exact"])?;
    let mut reader = Process::spawn(&mut scratch.workload("loop data --paced"))?;
    reader.passes(2)?;

    std::fs::write(cgroup.path().join("cgroup.procs"), reader.id().to_string())?;
    reader.passes(4)?;
    let (_, report) = ampd.stop()?;
    expect::whole_loop(report.busiest_on("data"));
    assert_eq!(report.references_to("data"), 4 * 1024, "{report}");
    Ok(())
}

#[test]
fn ampd_runs_inside_a_pid_namespace() -> Result {
    let _live = live!("unshare");
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let inside = ["unshare", "--pid", "--fork", "--mount-proc"];
    let mut limited = ampd();
    limited.args(["--memory-limit", "96M"]).current_dir(scratch.path());
    let reader = scratch.workload("loop data --via mmap --passes 6");
    let (_, report) = Ampd::spawn(wrap(&inside, &limited), Some(&reader))?.finish()?;

    expect::whole_loop(report.through("caller_a"));
    assert!(report.pages_dropped() > 0, "{report}");
    assert!(report.processes.iter().all(|process| process.pid < 100), "{:?}", report.processes);
    Ok(())
}

#[test]
fn inside_a_pid_namespace_a_pid_is_the_one_that_ampd_sees() -> Result {
    let _live = live!("unshare");
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let script = r#"exec 3<&0; $WORKLOAD loop data --paced <&3 & exec "$@" --pid $!"#;
    let mut shell = scratch.shell(script);
    shell.arg("sh").arg(ampd_tests::locate::ampd());
    let mut ampd =
        Ampd::spawn(wrap(&["unshare", "--pid", "--fork", "--mount-proc"], &shell), None)?;
    ampd.process.passes(4)?;

    let (_, report) = ampd.finish()?;
    expect::whole_loop(report.through("caller_a"));
    assert_eq!(Vec::from_iter(report.processes.iter().map(|process| process.pid)), [2]);
    Ok(())
}
