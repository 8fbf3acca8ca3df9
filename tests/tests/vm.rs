//! `--memory-limit` and `ampd doctor`, which depend on the kernel and on its version of cgroups.
//! These run on the host, and in each guest of `cargo xtask vm-test`.

use std::fs;
use std::path::PathBuf;

use ampd_tests::{
    Ampd, Cgroup, MIB, Result, Scratch, Signal, ampd, cached_bytes, evict, live, run, wait_until,
};

/// Starts ampd in a cgroup that holds processes, as a login shell's does, on a command that reads
/// `data` and then waits. Returns once it has read, with the command's cgroup.
fn read_under_limit(scratch: &Scratch, session: &Cgroup, limit: &str) -> Result<(Ampd, PathBuf)> {
    evict(&scratch.file("data", 128 * MIB)?)?;
    let script = "dd if=data of=/dev/null bs=1M; echo $$ >new; mv new pid
        while [ -e pid ]; do sleep 0.1; done";
    let mut command = ampd();
    command.args(["--observe", "--memory-limit", limit]).current_dir(scratch.path());
    session.admit(&mut command)?;
    let ampd = Ampd::spawn(command, Some(&scratch.shell(script)))?;
    ampd.process.wait_for("the command to read", |_| scratch.join("pid").exists())?;
    let pid = fs::read_to_string(scratch.join("pid"))?.trim().parse()?;
    Ok((ampd, Cgroup::path_of(pid)?))
}

#[test]
fn a_memory_limit_never_escapes_a_tighter_one() -> Result {
    let _live = live!();
    let (scratch, session) = (Scratch::new()?, Cgroup::new(100 * MIB)?);
    let (ampd, cgroup) = read_under_limit(&scratch, &session, "512M")?;
    assert_ne!(cgroup, session.path());
    assert!(cached_bytes(&scratch.join("data"))? <= 100 * MIB);
    fs::remove_file(scratch.join("pid"))?;
    ampd.finish()?;
    assert!(!cgroup.exists());
    Ok(())
}

#[test]
fn the_next_run_removes_the_cgroup_of_one_that_was_killed() -> Result {
    let _live = live!();
    let (scratch, session) = (Scratch::new()?, Cgroup::unlimited()?);
    let (killed, cgroup) = read_under_limit(&scratch, &session, "32M")?;
    let run_again = || {
        let mut again = ampd();
        session.admit(again.args(["--observe", "--", "true"]))?;
        run(&mut again)?.succeeded()
    };
    let is_empty = || Ok(fs::read_to_string(cgroup.join("cgroup.procs"))?.is_empty());
    killed.process.signal(Signal::KILL)?;
    run_again()?;
    assert!(!is_empty()?, "the command runs on, under its limit");
    fs::remove_file(scratch.join("pid"))?;
    wait_until("the command to end", is_empty)?;
    run_again()?;
    assert!(!cgroup.exists());
    Ok(())
}

#[test]
fn the_doctor_finds_every_probe_working_and_passes_its_self_test() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let doctor = run(ampd().args(["doctor", "--directory"]).arg(scratch.path()))?;
    let chart = &doctor.stdout;
    assert!(doctor.status.success() && chart.lines().all(|line| line.starts_with("ok")), "{chart}");
    assert_eq!(chart.matches("working: ").count(), 8, "{chart}");
    assert_eq!(chart.matches("self-test").count(), 3, "{chart}");
    assert_eq!(fs::read_dir(scratch.path())?.count(), 0);
    Ok(())
}
