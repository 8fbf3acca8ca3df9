//! Signals that ampd inherits, and those that must not end it.

use std::fs;
use std::process::Command;

use ampd_tests::{Ampd, MIB, Process, Report, Result, Scratch, Signal, Trial, ampd, live, wrap};

/// Whether a field of a process's status, such as `SigIgn`, holds a signal.
fn holds(status: &str, field: &str, signal: Signal) -> bool {
    let mask = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(":\t"));
    u64::from_str_radix(mask.expect(field), 16).expect("a mask") >> (signal.as_raw() - 1) & 1 == 1
}

#[test]
fn what_the_parent_ignores_stays_ignored_in_ampd_and_its_command() -> Result {
    let _live = live!();
    let ignoring = wrap(&["sh", "-c", r#"trap '' HUP INT QUIT; exec "$@""#, "sh"], &ampd());
    let mut command = Command::new("cat");
    let ampd = Ampd::spawn(ignoring, Some(command.args(["/proc/self/status", "-"])))?;
    ampd.process.wait_for("the command", |it| it.stdout().contains("SigCgt"))?;
    let its = ampd.process.stdout();
    let own = fs::read_to_string(format!("/proc/{}/status", ampd.process.id()))?;
    for signal in [Signal::HUP, Signal::INT, Signal::QUIT] {
        assert!(holds(&own, "SigIgn", signal) && holds(&its, "SigIgn", signal), "{signal:?}");
        ampd.process.signal(signal)?;
    }
    for signal in [Signal::PIPE, Signal::XFSZ, Signal::USR1, Signal::TERM] {
        assert!(!holds(&its, "SigIgn", signal) && !holds(&its, "SigBlk", signal), "{signal:?}");
    }
    ampd.snapshot()?;
    ampd.finish().map(drop)
}

#[test]
fn a_report_that_is_asked_for_before_tracing_is_written_once_it_begins() -> Result {
    let _live = live!("mkfifo");
    let scratch = Scratch::new()?;
    ampd_tests::run(&mut scratch.shell("mkfifo rules"))?.succeeded()?;
    let mut command = ampd();
    command.args(["--rules", "rules", "-o", "report.json", "--", "cat"]);
    let ampd = Process::spawn(command.current_dir(scratch.path()))?;
    // This returns once ampd is reading its rules, and holds it there.
    let rules = fs::File::options().write(true).open(scratch.join("rules"))?;
    ampd.signal(Signal::USR1)?;
    drop(rules);
    ampd.wait_for("the report", |_| scratch.join("report.json").exists())?;
    Report::read(&scratch.join("report.json"))?;
    ampd.wait()?.succeeded().map(drop)
}

#[test]
fn a_recording_that_reaches_the_limit_on_file_sizes_ends_and_the_report_is_written() -> Result {
    let _live = live!("prlimit");
    let scratch = Scratch::new()?;
    scratch.file("data", 32 * MIB)?;
    // Random references do not compress: these take about two mebibytes.
    let trial = Trial::new(scratch.workload("uniform data --passes 128 --unchecked"));
    let (_, workload) = trial.hold()?;
    let mut limited = wrap(&["prlimit", "--fsize=524288"], &ampd());
    limited.args(["--exact", "--record", "recording", "--pid", &workload.id().to_string()]);
    limited.current_dir(scratch.path());
    let traced = Ampd::spawn(limited, None)?;
    trial.complete(workload)?;
    let (ended, report) = traced.finish_with_any_status()?;

    assert_eq!(ended.status.code(), Some(1), "{}", ended.stderr);
    assert!(ended.stderr.contains("too large"), "{}", ended.stderr);
    assert!(report.references_to("data") > 0, "{report}");
    let opened =
        ampd_tests::run(ampd().arg("report").arg(scratch.join("recording")))?.succeeded()?;
    assert!(opened.stdout.contains("/data") && opened.stderr.contains("warning"), "{opened:?}");
    Ok(())
}
