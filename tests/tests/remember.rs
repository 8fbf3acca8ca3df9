//! `--remember`: warm starts, advice from the first pass, and files that cannot be trusted.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::process::Command;

use ampd_tests::{
    Ampd, Cgroup, KIB, MIB, PAGE, Process, Report, Result, Scratch, Signal, Trial, ampd,
    cached_bytes, evict, live, run, wait_until, wrap,
};
use anyhow::Context;
use serde_json::Value;

/// Reads the same 16 MiB or so of `data` for each line of input.
const SERVICE: &str = "uniform data --block 64K --accesses 256 --paced";

struct Home {
    scratch: Scratch,
    /// Apart from the data, which is evicted.
    state: tempfile::TempDir,
}

impl Home {
    fn new() -> Result<Self> {
        let scratch = Scratch::new()?;
        scratch.file("data", 192 * MIB)?;
        Ok(Self { scratch, state: tempfile::tempdir()? })
    }

    fn file(&self) -> String {
        self.state.path().join("remembered").to_string_lossy().into()
    }

    fn trace(&self, command: Command, limit: u64, flags: &[&str]) -> Result<Report> {
        let (trial, file) = (Trial::new(command).limit(limit * MIB), self.file());
        Ok(trial.traced(&[&["--remember", &file], flags].concat())?.report)
    }

    /// Starts a paced command cold. It makes its pass once the warm start is in this state, if any.
    fn serve(&self, command: Command, state: Option<&str>) -> Result<Served> {
        let mut run = Trial::new(command).limit(512 * MIB).start(&["--remember", &self.file()])?;
        if let Some(state) = state {
            run.ampd.snapshot_when(state, |report| warm(report)["state"] == state)?;
        }
        let (charged, before) =
            (run.cgroup.as_ref().map_or(Ok(0), Cgroup::usage)?, run.workload.bytes_read()?);
        run.workload.passes(1)?;
        let missed = run.workload.bytes_read()? - before;
        Ok(Served { charged, missed, report: run.finish()?.report })
    }
}

struct Served {
    /// To the target's cgroup, before its pass.
    charged: u64,
    missed: u64,
    report: Report,
}

fn warm(report: &Report) -> &Value {
    &report.json["warm_start"]
}

fn bytes(report: &Report, name: &str) -> u64 {
    warm(report)[name].as_u64().unwrap_or(0) * PAGE
}

#[test]
fn a_remembered_start_finds_its_pages_cached_and_pays_for_them_run_after_run() -> Result {
    let _live = live!();
    let home = Home::new()?;
    home.scratch.files("small", 1000, 12 * KIB)?;
    for arguments in
        [SERVICE, "uniform data --via mmap --accesses 200 --paced", "loop small --paced"]
    {
        let _ = fs::remove_file(home.file());
        let first = home.serve(home.scratch.workload(arguments), None)?;
        assert!(warm(&first.report).is_null());
        assert_eq!(fs::metadata(home.file())?.mode() & 0o777, 0o600);
        // The second has learnt with no miss to learn from.
        for _ in 0..2 {
            let Served { charged, missed, report } =
                home.serve(home.scratch.workload(arguments), Some("done"))?;
            let (fetched, used) = (bytes(&report, "pages_fetched"), bytes(&report, "pages_used"));
            let status =
                format!("{arguments}: {} after {}, {}", missed, first.missed, warm(&report));
            assert!(missed <= first.missed / 20, "{status}");
            assert!(fetched + missed <= first.missed * 11 / 10, "{status}");
            assert!(charged >= fetched && used >= fetched * 9 / 10, "{status}");
        }
    }
    Ok(())
}

#[test]
fn a_service_that_restarts_in_a_watched_cgroup_starts_warm() -> Result {
    let _live = live!();
    let (home, cgroup) = (Home::new()?, Cgroup::new(512 * MIB)?);
    let ampd =
        Ampd::start(&["--cgroup", &cgroup.path().to_string_lossy(), "--remember", &home.file()])?;
    let start = || {
        evict(home.scratch.path())?;
        let mut service = Process::held(&home.scratch.workload(SERVICE), Some(&cgroup))?;
        service.release().map(|()| service)
    };
    let mut first = start()?;
    let cold = first.passes(1)?;
    first.wait()?;
    let mut second = start()?;
    ampd.snapshot_when("a warm start", |report| warm(report)["state"] == "done")?;
    assert!(second.passes(1)? <= cold / 20);
    // SIGUSR1 saves, and the fetcher leaves the cgroup.
    wait_until("the file", || Ok(fs::exists(home.file())? && cgroup.members()? == [second.id()]))?;
    ampd.process.signal(Signal::KILL)?;
    second.wait()?;
    let after_kill = home.serve(home.scratch.workload(SERVICE), Some("done"))?;
    assert!(after_kill.missed <= cold / 20);
    Ok(())
}

#[test]
fn observing_learns_and_does_not_act() -> Result {
    let _live = live!();
    let home = Home::new()?;
    let passes = |count| home.scratch.workload(&format!("loop data --passes {count}"));
    assert_eq!(home.trace(passes(1), 128, &[])?.pages_dropped(), 0);
    for _ in 0..2 {
        let report = home.trace(passes(4), 128, &["--observe"])?;
        assert!(report.pages_dropped() == 0 && warm(&report).is_null(), "{report}");
    }
    let report = home.trace(passes(1), 128, &[])?;
    assert!(report.pages_dropped() * PAGE > 32 * MIB, "{report}");
    assert!(bytes(&report, "pages_fetched") <= 16 * MIB, "it does not fit: {}", warm(&report));
    Ok(())
}

#[test]
fn readahead_that_was_wasted_goes_off_sooner_in_the_next_run() -> Result {
    let _live = live!();
    let home = Home::new()?;
    let touches = |count| {
        home.scratch.workload(&format!(
            "uniform data --via mmap --accesses {count} --delay 5000 --seed {count}"
        ))
    };
    let times_off = |report: Report| report.json["readahead"][0]["times_turned_off"].as_u64();
    assert_eq!(times_off(home.trace(touches(20), 96, &["--tune-readahead"])?), None);
    assert_eq!(times_off(home.trace(touches(800), 96, &["--tune-readahead"])?), Some(1));
    assert_eq!(times_off(home.trace(touches(21), 96, &["--tune-readahead"])?), Some(1));
    Ok(())
}

#[test]
fn another_programs_pages_are_not_fetched() -> Result {
    let _live = live!();
    let home = Home::new()?;
    home.scratch.file("other", 32 * MIB)?;
    home.trace(home.scratch.workload("loop data"), 512, &[])?;
    home.trace(home.scratch.workload("uniform other --accesses 300 --delay 1000"), 512, &[])?;
    assert_eq!(cached_bytes(&home.scratch.join("data"))?, 0);
    Ok(())
}

#[test]
fn fetching_stops_when_the_same_command_reads_other_pages() -> Result {
    let _live = live!();
    let home = Home::new()?;
    home.scratch.file("other", 256 * MIB)?;
    let command = |job: &str| {
        let _ = fs::remove_file(home.scratch.join("link"));
        symlink(job, home.scratch.join("link"))?;
        anyhow::Ok(home.scratch.workload("loop link --block 1M --delay 1000"))
    };
    home.trace(command("data")?, 1024, &[])?;
    let report = home.trace(command("other")?, 1024, &[])?;
    assert_eq!(warm(&report)["state"], "unused");
    assert!(bytes(&report, "pages_fetched") <= 64 * MIB, "{}", warm(&report));
    Ok(())
}

#[test]
fn grown_copied_and_moved_files_are_recognised() -> Result {
    let _live = live!();
    let home = Home::new()?;
    fs::create_dir(home.scratch.join("v1"))?;
    home.scratch.files("v1/small", 300, 12 * KIB)?;
    let service = |directory: &str| {
        let mut command = home
            .scratch
            .workload("loop small/000000 --unchecked then loop small --paced --unchecked");
        command.current_dir(home.scratch.join(directory));
        command
    };
    // What the first run read from disk is no measure: that may include the program itself.
    let size = 300 * 12 * KIB;
    home.serve(service("v1"), None)?;
    for change in
        ["cp -r v1 new; rm -r v1; mv new v1", "for f in v1/small/*; do echo >>$f; done; mv v1 v2"]
    {
        run(&mut home.scratch.shell(change))?;
        let directory = if change.contains("v2") { "v2" } else { "v1" };
        let mut run = Trial::new(service(directory)).start(&["--remember", &home.file()])?;
        let mut status = Value::Null;
        let waited = wait_until(change, || {
            let report = run.ampd.snapshot()?;
            status = warm(&report).clone();
            Ok(bytes(&report, "pages_fetched") > size * 9 / 10)
        });
        waited.with_context(|| status.to_string())?;
        run.workload.passes(1)?;
        run.finish()?;
    }
    Ok(())
}

#[test]
fn only_whole_regular_files_that_the_target_could_read_are_fetched() -> Result {
    let _live = live!("setpriv");
    let home = Home::new()?;
    let (data, secret) = (home.scratch.join("data"), home.scratch.file("secret", 192 * MIB)?);
    fs::set_permissions(&secret, fs::Permissions::from_mode(0o600))?;
    fs::set_permissions(home.scratch.path(), fs::Permissions::from_mode(0o755))?;
    fs::copy("/bin/sh", home.scratch.join("sh"))?;
    let script = "while read line; do read -r text <data; echo pass; done";
    let reader = || {
        let mut shell = home.scratch.command("./sh");
        shell.args(["-c", script]);
        wrap(&["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"], &shell)
    };
    fs::write(&data, vec![b'x'; 256 * KIB as usize])?;
    home.serve(reader(), None)?;
    let learnt = fs::read(home.file())?;
    let swaps: [(&dyn Fn() -> Result, bool); 5] = [
        (&|| Ok(fs::write(&data, vec![b'y'; 256 * KIB as usize])?), true),
        (&|| Ok(fs::write(&data, vec![b'y'; 128 * KIB as usize])?), false),
        (&|| Ok(symlink(&secret, &data)?), false),
        (&|| run(&mut home.scratch.shell("mkfifo data")).map(drop), false),
        (&|| Ok(()), false),
    ];
    for (index, (swap, is_fetched)) in swaps.into_iter().enumerate() {
        fs::remove_file(&data)?;
        swap()?;
        fs::write(home.file(), &learnt)?;
        let watched = if data.is_file() { data.canonicalize()? } else { secret.clone() };
        let run = Trial::new(reader()).cold(&watched).start(&["--remember", &home.file()])?;
        run.ampd.snapshot_when("the end", |report| warm(report)["state"] == "done")?;
        assert_eq!(cached_bytes(&watched)? > 0, is_fetched, "swap {index}");
        run.finish()?;
    }
    Ok(())
}

#[test]
fn a_damaged_file_is_replaced_and_one_that_is_not_ours_is_kept() -> Result {
    let _live = live!();
    let home = Home::new()?;
    let trace = || run(ampd().args(["--remember", &home.file(), "--", "true"]));
    trace()?;
    let good = fs::read(home.file())?;
    let newer = [&good[..8], &[9, 0, 0, 0], &good[12..]].concat();
    for (contents, message, is_kept) in [
        (&good[..good.len() - 1], "is damaged", false),
        (&newer, "version 9, from a newer ampd", true),
        (b"my notes", "was not written by --remember", true),
    ] {
        fs::write(home.file(), contents)?;
        let stderr = trace()?.stderr;
        assert!(stderr.contains(message) && stderr.contains("ampd: tracing"), "{stderr}");
        assert_eq!(fs::read(home.file())? == contents, is_kept, "{message}");
    }

    fs::write(home.file(), good)?;
    let running =
        Trial::new(home.scratch.workload(SERVICE)).start(&["--remember", &home.file()])?;
    fs::write(home.file(), "my notes")?;
    running.workload.wait()?;
    assert!(!running.ampd.finish_with_any_status()?.0.status.success());
    assert_eq!(fs::read(home.file())?, b"my notes");
    Ok(())
}
