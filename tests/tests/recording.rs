//! `--record` on a live target.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use ampd_tests::mounts::Mount;
use ampd_tests::programs::NOBODY;
use ampd_tests::{
    KIB, MIB, Report, Result, Scratch, Signal, Trial, ampd, expect, live, run, wait_until,
};

/// The report that `ampd report` makes from a recording.
fn open(recording: &Path) -> Result<Report> {
    let directory = tempfile::tempdir()?;
    let report = directory.path().join("report.json");
    run(ampd().args(["report", "--all-stacks"]).arg(recording).arg("-o").arg(&report))?
        .succeeded()?;
    Report::read(&report)
}

#[test]
fn a_recording_gives_the_live_report_without_the_binaries() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 144 * MIB)?;
    fs::copy(ampd_tests::locate::workload(), scratch.join("reader"))?;
    let recording = scratch.join("recording");
    let trial = Trial::new(scratch.shell("./reader loop data --passes 5")).limit(96 * MIB);
    let live = trial.traced(&["--record", &recording.to_string_lossy()])?.report;
    fs::remove_file(scratch.join("reader"))?;

    let recorded = open(&recording)?;
    expect::whole_loop(recorded.through("caller_a"));
    assert!(recorded.pages_dropped() > 0, "{recorded}");
    for part in ["totals", "contexts", "processes", "memory"] {
        assert!(recorded.json[part] == live.json[part], "{part} differ:\n{recorded}\n{live}");
    }
    Ok(())
}

#[test]
fn replaying_a_recording_repeats_every_decision() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 144 * MIB)?;
    let recording = scratch.join("recording");
    let replay = |jobs: &str, flags: &[&str]| {
        let flags = [flags, &["--record", recording.to_str().unwrap()]].concat();
        let live = Trial::new(scratch.workload(jobs)).limit(96 * MIB).traced(&flags)?.report;
        Result::<_>::Ok((live, run(ampd().args(["replay", "--advice"]).arg(&recording))?))
    };
    for jobs in [
        "loop data --passes 5 and uniform data --length 16M --caller b --background",
        "loop data --passes 5 --via mmap",
        "shuffled data --passes 5 --block 1M",
    ] {
        let (live, replayed) = replay(jobs, &[])?;
        let replayed = replayed.succeeded()?;
        assert!(replayed.stderr.contains("all as recorded"), "{}", replayed.stderr);
        let rows = replayed.stdout.lines().map(|line| Vec::from_iter(line.split('\t')));
        let drops = rows.filter(|row| row[1] == "drop");
        let pages: u64 = drops.map(|row| row[3].parse::<u64>().unwrap()).sum();
        assert!((1..=pages).contains(&live.pages_dropped()), "{jobs}: {pages} pages\n{live}");
    }
    let (_, refused) = replay("loop data", &["--observe"])?;
    assert!(!refused.status.success() && refused.stderr.contains("holds no advice"));
    Ok(())
}

#[test]
fn a_recording_is_private_to_the_user_who_called_sudo() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    std::os::unix::fs::chown(scratch.path(), Some(NOBODY), Some(NOBODY))?;
    let mut sudo = ampd();
    let id = NOBODY.to_string();
    sudo.envs([("SUDO_UID", &*id), ("SUDO_GID", &id), ("SUDO_USER", "nobody")]);
    run(sudo.current_dir(scratch.path()).args(["--record", "recording", "--", "true"]))?
        .succeeded()?;

    let recording = fs::metadata(scratch.join("recording"))?;
    assert_eq!((recording.mode() & 0o7777, recording.uid()), (0o600, NOBODY));
    Ok(())
}

#[test]
fn a_recording_is_flushed_while_the_target_idles_and_survives_sigkill() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let recording = scratch.join("recording");
    let trial = Trial::new(scratch.workload("loop data --paced"));
    let mut run = trial.start(&["--exact", "--record", &recording.to_string_lossy()])?;
    run.workload.passes(4)?;
    let is_whole = |report: Report| report.references_to("data") == 4 * 1024;
    wait_until("the flush", || Ok(open(&recording).is_ok_and(is_whole)))?;

    run.ampd.process.signal(Signal::KILL)?;
    run.ampd.process.wait()?;
    expect::whole_loop(open(&recording)?.busiest_on("data"));
    Ok(())
}

/// Random references do not compress: these take about a mebibyte.
const NOISY: &str = "uniform data --passes 64 --unchecked";
const NOISY_REFERENCES: u64 = 64 * 8192;

#[test]
fn a_cap_ends_the_recording_and_not_the_tracing() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 32 * MIB)?;
    let recording = scratch.join("recording");
    let flags = ["--exact", "--record", &recording.to_string_lossy(), "--record-limit", "512K"];
    let run = Trial::new(scratch.workload(NOISY)).traced(&flags)?;

    assert!(fs::metadata(&recording)?.len() <= 512 * KIB);
    assert!(run.ampd.stderr.contains("size cap"), "{}", run.ampd.stderr);
    let (recorded, traced) = (open(&recording)?.totals.references, run.report.totals.references);
    assert!(0 < recorded && recorded < traced, "{recorded} of {traced}");
    Ok(())
}

#[test]
fn on_a_full_disk_tracing_goes_on_and_the_exit_says_so() -> Result {
    let _live = live!("mount");
    let scratch = Scratch::new()?;
    scratch.file("data", 32 * MIB)?;
    let small = Mount::tmpfs(scratch.join("small"), 512 * KIB)?;
    let recording = small.root.join("recording");
    let trial = Trial::new(scratch.workload(NOISY));
    let run = trial.start(&["--exact", "--record", &recording.to_string_lossy()])?;
    run.workload.wait()?.succeeded()?;
    let (ampd, report) = run.ampd.finish_with_any_status()?;

    assert_eq!(ampd.status.code(), Some(1));
    assert!(ampd.stderr.contains("space") || ampd.stderr.contains("full"), "{}", ampd.stderr);
    let seen = report.references_to("data") + report.totals.events_lost;
    expect::near("references", seen, NOISY_REFERENCES, 0.05, &report);
    assert!(open(&recording)?.references_to("data") > 0);
    Ok(())
}
