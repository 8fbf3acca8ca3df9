//! `--tune-readahead`: when readahead goes off, when it comes back, and who decides.

use ampd_tests::keeper::mapping_has;
use ampd_tests::{MIB, Process, Report, Result, Running, Scratch, Signal, Trial, live, wait_until};
use serde_json::Value;

const TUNE: &str = "--tune-readahead";

fn scratch() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", 256 * MIB)?;
    Ok(scratch)
}

/// Runs `tests/programs/prober.py`, which does as each line of its input says.
fn prober(scratch: &Scratch, flags: &[&str]) -> Result<Running> {
    let mut command = scratch.command("python3");
    command.arg(ampd_tests::locate::workspace().join("tests/programs/prober.py"));
    Trial::new(command).limit(96 * MIB).start(&[&[TUNE], flags].concat())
}

/// Returns the bytes that the step read from disk.
fn step(prober: &mut Process, line: &str) -> Result<u64> {
    let (lines, before) = (prober.stdout().lines().count(), prober.bytes_read()?);
    prober.send(&format!("{line}\n"))?;
    prober.wait_for(line, |it| it.stdout().lines().count() > lines)?;
    Ok(prober.bytes_read()? - before)
}

fn repeat_until_random_is(prober: &mut Process, line: &str, is_random: bool) -> Result {
    wait_until(&format!("`{line}` to switch readahead"), || {
        step(prober, line)?;
        Ok(mapping_has(prober.id(), "data", "rr")? == is_random)
    })
}

fn tuning(report: &Report) -> &Value {
    &report.json["readahead"][0]
}

fn keeper_of(running: &Running) -> Result<rustix::process::Pid> {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", running.ampd.process.id()))?;
    let children = tasks
        .flatten()
        .filter_map(|task| std::fs::read_to_string(task.path().join("children")).ok());
    let is_keeper = |pid: &&str| {
        std::fs::read(format!("/proc/{pid}/cmdline")).is_ok_and(|it| it.ends_with(b"keeper\0"))
    };
    let pid = children
        .collect::<String>()
        .split_whitespace()
        .find(is_keeper)
        .map(str::parse)
        .transpose()?;
    pid.and_then(rustix::process::Pid::from_raw).ok_or_else(|| anyhow::anyhow!("no keeper"))
}

#[test]
fn readahead_follows_the_access_and_is_restored_at_the_end() -> Result {
    let _live = live!("python3");
    let scratch = scratch()?;
    let Running { mut workload, ampd, cgroup: _cgroup } = prober(&scratch, &[])?;
    repeat_until_random_is(&mut workload, "probe", true)?;
    assert!(step(&mut workload, "probe")? <= 200 * 4096);
    repeat_until_random_is(&mut workload, "scan", false)?;
    repeat_until_random_is(&mut workload, "probe", true)?;
    let (finished, report) = ampd.stop()?;
    assert!(!mapping_has(workload.id(), "data", "rr")?);
    assert_eq!(tuning(&report)["is_off"], false);
    assert!(tuning(&report)["times_turned_off"].as_u64() >= Some(2), "{}", tuning(&report));
    let summary = Vec::from_iter(finished.stdout.split_whitespace()).join(" ");
    assert!(summary.contains("was off for a time"), "{summary}");
    Ok(())
}

#[test]
fn readahead_is_restored_whichever_of_ampds_processes_is_killed() -> Result {
    let _live = live!("python3");
    let scratch = scratch()?;
    for kills_keeper in [true, false] {
        let mut running = prober(&scratch, &[])?;
        repeat_until_random_is(&mut running.workload, "probe", true)?;
        step(&mut running.workload, "fork")?;
        let child: u32 = running.workload.stdout().lines().last().unwrap_or_default().parse()?;
        assert!(mapping_has(child, "data", "rr")?);
        running
            .ampd
            .snapshot_when("the child", |it| it.processes.iter().any(|it| it.pid == child))?;
        if kills_keeper {
            rustix::process::kill_process(keeper_of(&running)?, Signal::KILL)?;
            running.ampd.process.signal(Signal::TERM)?;
        } else {
            running.ampd.process.signal(Signal::KILL)?;
        }
        for pid in [running.workload.id(), child] {
            wait_until("readahead", || Ok(!mapping_has(pid, "data", "rr")?))?;
        }
        step(&mut running.workload, "probe")?;
        running.workload.wait()?.succeeded()?;
    }
    Ok(())
}

#[test]
fn a_new_mapping_of_the_file_is_tuned_too() -> Result {
    let _live = live!("python3");
    let scratch = scratch()?;
    let mut running = prober(&scratch, &[])?;
    for _ in 0..4 {
        repeat_until_random_is(&mut running.workload, "probe", true)?;
        step(&mut running.workload, "remap")?;
    }
    let report = running.finish()?.report;
    assert_eq!(tuning(&report)["times_turned_off"], 1, "{}", tuning(&report));
    Ok(())
}

#[test]
fn a_stopped_keeper_or_target_neither_holds_ampd_up_nor_leaves_readahead_off() -> Result {
    let _live = live!("python3");
    let scratch = scratch()?;
    for stops_keeper in [true, false] {
        let mut running = prober(&scratch, &[])?;
        repeat_until_random_is(&mut running.workload, "probe", true)?;
        match stops_keeper {
            true => rustix::process::kill_process(keeper_of(&running)?, Signal::STOP)?,
            false => running.workload.signal(Signal::STOP)?,
        }
        let Running { workload, ampd, cgroup: _cgroup } = running;
        let (_, report) = ampd.stop()?;
        assert_eq!(tuning(&report)["is_off"], !stops_keeper);
        assert_eq!(mapping_has(workload.id(), "data", "rr")?, !stops_keeper);
        workload.signal(Signal::CONT)?;
        wait_until("readahead", || Ok(!mapping_has(workload.id(), "data", "rr")?))?;
    }
    Ok(())
}

#[test]
fn a_descriptor_is_tuned_too_unless_the_program_has_advised_it() -> Result {
    let _live = live!("python3");
    let scratch = scratch()?;
    let Running { mut workload, ampd, cgroup: _cgroup } = prober(&scratch, &[])?;
    let asked = 200 * 2 * 4096;
    wait_until("readahead to stop", || Ok(step(&mut workload, "pairs")? <= asked))?;
    let (_, report) = ampd.stop()?;
    assert!(tuning(&report)["times_turned_off"].as_u64() >= Some(1), "{}", tuning(&report));
    assert!(step(&mut workload, "pairs")? > asked);

    for advice in ["sequential-descriptor", "sequential-mapping"] {
        let Running { mut workload, ampd, cgroup: _cgroup } = prober(&scratch, &[])?;
        step(&mut workload, advice)?;
        wait_until("a refusal", || {
            step(&mut workload, if advice.ends_with("mapping") { "probe" } else { "pairs" })?;
            let refusal = tuning(&ampd.snapshot()?)["refusal"].to_string();
            Ok(refusal.contains("its own advice"))
        })?;
        assert_eq!(tuning(&ampd.stop()?.1)["times_turned_off"], 0);
        assert_eq!(mapping_has(workload.id(), "data", "sr")?, advice.ends_with("mapping"));
    }
    Ok(())
}

#[test]
fn nothing_is_tuned_without_the_flag_against_a_rule_or_where_the_file_fits() -> Result {
    let _live = live!();
    let scratch = scratch()?;
    std::fs::write(scratch.join("keep.toml"), "[[rule]]\npath = 'data'\nreadahead = 'keep'")?;
    std::fs::write(scratch.join("none.toml"), "[[rule]]\ncommand = 'workload'\npolicy = 'none'")?;
    let [keep, none] = ["keep.toml", "none.toml"].map(|it| scratch.join(it).display().to_string());
    let cases: [(&[&str], u64); 4] = [
        (&[], 200),
        (&[TUNE, "--rules", &keep], 200),
        (&[TUNE, "--rules", &none], 200),
        (&[TUNE], 400),
    ];
    for (flags, limit) in cases {
        let report = Trial::new(scratch.workload("uniform data --via mmap --accesses 600"))
            .limit(limit * MIB)
            .traced(flags)?
            .report;
        assert_eq!(tuning(&report), &Value::Null, "{flags:?}");
    }
    Ok(())
}

#[test]
fn a_rule_can_force_readahead_off() -> Result {
    let _live = live!("python3");
    let scratch = scratch()?;
    let rules = scratch.join("rules.toml");
    std::fs::write(&rules, "[[rule]]\npath = 'data'\nreadahead = 'off'")?;
    let mut running = prober(&scratch, &["--rules", &rules.display().to_string()])?;
    repeat_until_random_is(&mut running.workload, "scan", true)?;
    step(&mut running.workload, "scan")?;
    assert!(mapping_has(running.workload.id(), "data", "rr")?);
    running.finish().map(drop)
}
