//! What can go wrong around a run: kills, races, reused numbers, rivals and overload.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use ampd_tests::mounts::Mount;
use ampd_tests::programs::build;
use ampd_tests::{
    Ampd, Cgroup, MIB, Process, Report, Result, Scratch, Signal, Trial, ampd, expect, live, run,
    wait_until,
};

const DATA: u64 = 192 * MIB;
const LIMIT: u64 = 128 * MIB;

#[test]
fn sigkill_in_mid_advice_harms_nothing_and_the_next_run_cleans_up() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let reader = scratch.shell("echo $$; exec $WORKLOAD loop data --paced");
    let mut killed = Ampd::launch(&["--memory-limit", "128M", "--record", "recording"], &reader)?;
    let open_recording = || {
        let mut report = ampd();
        report
            .args(["report", "recording", "--all-stacks", "-o", "report.json"])
            .current_dir(scratch.path());
        run(&mut report)?.succeeded()?;
        Report::read(&scratch.join("report.json"))
    };
    wait_until("recorded advice", || {
        killed.process.passes(1)?;
        Ok(open_recording().is_ok_and(|report| report.pages_dropped() > 0))
    })?;
    let target: u32 = killed.process.stdout().lines().next().expect("its PID").parse()?;
    let cgroup = Cgroup::path_of(target)?;
    let programs = killed.process.bpf_programs()?;
    assert!(!programs.is_empty() && programs.iter().all(|&id| is_loaded(id)));

    let mut pipes = killed.process;
    let lines = pipes.stdout().lines().count();
    pipes.send(&"\n".repeat(6))?;
    pipes.wait_for("a pass", |it| it.stdout().lines().count() > lines)?;
    pipes.signal(Signal::KILL)?;
    pipes
        .wait_for("the target's verified passes", |it| it.stdout().lines().count() == lines + 6)?;

    wait_until("the probes to unload", || Ok(!programs.iter().any(|&id| is_loaded(id))))?;
    let members = || fs::read_to_string(cgroup.join("cgroup.procs")).unwrap_or_default();
    wait_until("ampd's helpers to end", || Ok(members().trim() == target.to_string()))?;
    expect::pattern(open_recording()?.busiest_on("data"), "loop");

    pipes.wait()?;
    wait_until("the target to end", || Ok(members().is_empty()))?;
    run(ampd().args(["--", "true"]))?.succeeded()?;
    assert!(!cgroup.exists(), "{cgroup:?} was left behind");
    Ok(())
}

fn is_loaded(program: u32) -> bool {
    const BPF_PROG_GET_NEXT_ID: libc::c_int = 11;
    let mut start_and_next = [program - 1, 0];
    // SAFETY: the command reads the first field and writes the second, both inside the array.
    let found =
        unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_GET_NEXT_ID, &raw mut start_and_next, 8) };
    found == 0 && start_and_next[1] == program
}

#[test]
fn a_target_that_exits_during_attach_gives_a_report_or_a_refusal() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let report = scratch.join("report.json");
    for milliseconds in [0, 2, 5, 10, 20, 40, 80, 120, 160, 240, 320] {
        let target = Process::spawn(Command::new("sleep").arg(format!("0.{milliseconds:03}")))?;
        let pid = target.id().to_string();
        let ended = run(ampd().args(["--pid", &pid, "--report"]).arg(&report))?;
        if ended.status.success() {
            Report::read(&report)?;
            fs::remove_file(&report)?;
        } else {
            expect::refusal(&ended, 1, &[]);
            assert!(ended.stderr.contains(&pid) || ended.stderr.contains("ended"), "{ended:?}");
        }
    }
    Ok(())
}

#[test]
fn a_stranger_with_a_reused_pid_is_not_traced() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    build(&scratch, "cc -o with_pid $SOURCES/with_pid.c")?;
    scratch.file("data", 4 * MIB)?;
    scratch.file("private", 4 * MIB)?;
    let mut target = Process::held(&scratch.workload("loop data --passes 4"), None)?;
    let idle = Process::held(&Command::new("true"), None)?;
    let pid = target.id();
    let ampd = Ampd::start(&["--pid", &format!("{pid},{}", idle.id())])?;
    target.release()?;
    target.wait()?.succeeded()?;

    run(&mut scratch.shell(&format!("./with_pid {pid} $WORKLOAD loop private --passes 4")))?
        .succeeded()?;
    let (_, report) = ampd.stop()?;
    expect::whole_loop(report.busiest_on("data"));
    assert!(report.on("private").is_empty(), "{report}");
    Ok(())
}

#[test]
fn a_new_file_with_a_reused_inode_number_is_a_new_file() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::on_loop_device(&scratch, "ext4")?;
    let reader = "while read -r name; do $WORKLOAD loop $name; echo done; done";
    let mut run = Trial::new(disk.root.shell(reader)).start(&["--exact"])?;

    let names = ["first", "second", "third", "fourth"];
    let mut inodes = Vec::new();
    for name in names {
        let path = disk.root.file(name, 4 * MIB)?;
        inodes.push(fs::metadata(&path)?.ino());
        run.workload.send(&format!("{name}\n"))?;
        run.workload.wait_for("the read", |it| it.stdout().lines().count() == inodes.len())?;
        fs::remove_file(path)?;
    }
    assert!(inodes.windows(2).any(|pair| pair[0] == pair[1]), "no number was reused: {inodes:?}");

    let report = run.finish()?.report;
    expect::pattern(report.through("caller_a"), "sequential");
    assert_eq!(names.map(|name| report.references_to(name)), [1024; 4], "{report}");
    Ok(())
}

#[test]
fn of_two_instances_one_advises_and_the_other_takes_over() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let (_cgroup, mut reader) =
        Trial::new(scratch.workload("loop data --paced")).limit(LIMIT).hold()?;
    let [mut advising, mut waiting] =
        [Ampd::attach(reader.id(), &[])?, Ampd::attach(reader.id(), &[])?];
    reader.release()?;
    reader.passes(3)?;
    let share = reader.passes(4)? as f64 / (4 * DATA) as f64;
    assert!(share <= 0.70, "{share:.2} of each pass came from disk");

    if advising.snapshot()?.pages_dropped() == 0 {
        std::mem::swap(&mut advising, &mut waiting);
    }
    let report = waiting.snapshot()?;
    assert_eq!(report.pages_dropped(), 0, "both advised:\n{report}");
    assert!(report.json.to_string().contains("nother ampd"), "it does not say why:\n{report}");

    assert!(advising.stop()?.1.pages_dropped() > 0);
    wait_until("the other to advise", || {
        reader.passes(1)?;
        Ok(waiting.snapshot()?.pages_dropped() > 0)
    })
}

#[test]
fn an_overflow_is_counted_and_shown_and_never_stalls_the_target() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 32 * MIB)?;
    let mut run = Trial::new(scratch.workload("uniform data --paced")).start(&[
        "--ring-size",
        "128K",
        "--verbose",
    ])?;
    run.ampd.process.signal(Signal::STOP)?;
    run.workload.passes(8)?;
    run.ampd.process.signal(Signal::CONT)?;

    let is_overloaded = |report: &Report| report.json["health"]["overloaded"] == true;
    let overloaded = run.ampd.snapshot_when("overload", is_overloaded)?;
    assert!(overloaded.sampling_rate() < 1.0, "{}", overloaded.json["health"]);
    let run = run.finish()?;
    assert!(run.report.totals.events_lost > 0, "{}", run.report);
    assert!(run.ampd.stdout.contains("lost"), "{}", run.ampd.stdout);
    assert!(run.ampd.stderr.contains("the ring buffer is"), "{}", run.ampd.stderr);
    Ok(())
}

#[test]
fn advice_from_before_an_overflow_does_not_drop_what_the_target_now_uses() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let data = scratch.file("data", DATA)?;
    let script = "while read -r job; do $WORKLOAD $job; echo pass; done";
    let mut run = Trial::new(scratch.shell(script)).limit(LIMIT).start(&["--ring-size", "128K"])?;

    // The ring fills with the start of a loop, and loses the move to a set that fits.
    run.workload.send("loop data --passes 4\n")?;
    run.ampd.snapshot_when("advice", |report| report.pages_dropped() > 0)?;
    run.ampd.process.signal(Signal::STOP)?;
    run.workload
        .send("loop data --passes 2\nuniform data --offset 128M --passes 12 --caller b\n")?;
    run.workload.wait_for("the jobs", |it| it.stdout().lines().count() == 3)?;
    let cached = ampd_tests::cached_bytes(&data)?;
    run.ampd.process.signal(Signal::CONT)?;

    run.ampd.snapshot_when("the loss", |report| report.totals.events_lost > 0)?;
    let report = run.finish()?.report;
    let dropped = cached.saturating_sub(ampd_tests::cached_bytes(&data)?);
    assert!(dropped <= 32 * MIB, "{} MiB were dropped on stale evidence\n{report}", dropped / MIB);
    Ok(())
}
