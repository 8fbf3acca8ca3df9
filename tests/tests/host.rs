//! `--all`, which only a guest of `cargo xtask vm-test` may run.

use ampd_tests::report::cache_finding;
use ampd_tests::{Ampd, Cgroup, MIB, Process, Result, Scratch, Trial, live, requirements, run};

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
        first["limit_bytes"] == 32 * MIB && cache_finding(first)["kind"] == "loop",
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

#[test]
#[ignore = "turns swap on"]
fn swapping_and_throttled_writes_are_told_apart() -> Result {
    requirements::guest()?;
    let _live = live!("mkswap", "swapon");
    let scratch = Scratch::new()?;
    let turn_on =
        "dd if=/dev/zero of=swap bs=1M count=64; chmod 600 swap; mkswap swap; swapon swap";
    run(&mut scratch.shell(turn_on))?.succeeded()?;
    let disk = ampd_tests::Disk::holding(scratch.path())?.number()?;
    let trace = |script, swap, rate| {
        // Unlike the hard limit, `memory.high` kills nothing while the disk catches up.
        let (cgroup, mut workload) = Trial::new(scratch.shell(script)).limit(256 * MIB).hold()?;
        let limits = cgroup.as_ref().expect("it has a limit").path();
        std::fs::write(limits.join("memory.swap.max"), swap)?;
        std::fs::write(limits.join("memory.high"), "12M")?;
        // So slow a disk is behind the program at any speed of the machine.
        let parents = limits.ancestors().skip(1).take_while(|it| it.starts_with("/sys/fs/cgroup"));
        for parent in Vec::from_iter(parents).iter().rev() {
            std::fs::write(parent.join("cgroup.subtree_control"), "+io")?;
        }
        std::fs::write(limits.join("io.max"), format!("{disk} {rate}=2000000"))?;
        let ampd = Ampd::attach(workload.id(), &["--observe"])?;
        workload.release()?;
        workload.wait()?.succeeded()?;
        anyhow::Ok(ampd.finish()?.1.json["totals"]["stalls"].clone())
    };
    // Zeros would not be written to swap.
    let swap_bytes = "dd if=/dev/urandom of=/dev/null bs=16M count=1 iflag=fullblock conv=swab";
    let swapping = trace(swap_bytes, "max", "rbps");
    let writing = trace("dd if=/dev/zero of=log bs=1M count=28", "0", "wbps");
    run(&mut scratch.shell("swapoff swap"))?.succeeded()?;
    let (swapping, writing) = (swapping?, writing?);
    println!("{swapping}\n{writing}");
    assert!(swapping["swap"].as_f64() > Some(0.0) && swapping["sync"] == 0.0, "{swapping}");
    assert!(writing["write"].as_f64() > Some(0.0) && writing["swap"] == 0.0, "{writing}");
    Ok(())
}
