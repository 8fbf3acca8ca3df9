//! Where reports go: standard output, no file that the run needs, and elsewhere if all else fails.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;

use ampd_tests::mounts::Mount;
use ampd_tests::programs::NOBODY;
use ampd_tests::{Ampd, KIB, MIB, Report, Result, Scratch, Trial, ampd, expect, live, locate, run};
use serde_json::Value;

fn ampd_in(scratch: &Scratch, arguments: &str) -> Command {
    let mut command = ampd();
    command.current_dir(scratch.path()).args(arguments.split(' '));
    command
}

fn with_recording() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    let recording = locate::workspace().join("tests/fixtures/released/capture.ampd");
    fs::copy(recording, scratch.join("capture.ampd"))?;
    Ok(scratch)
}

#[test]
fn every_format_is_the_same_on_standard_output_and_under_each_of_its_names() -> Result {
    let scratch = with_recording()?;
    let report = |flags: &str| -> Result<Vec<u8>> {
        let output = ampd_in(&scratch, &format!("report capture.ampd {flags}")).output()?;
        assert!(output.status.success(), "{flags}: {output:?}");
        Ok(output.stdout)
    };
    for (format, extensions) in [
        ("json", &["json"][..]),
        ("CSV", &["csv"]),
        ("text", &["txt"]),
        ("html", &["html", "htm"]),
        ("folded", &["folded"]),
        ("pprof", &["pb.gz", "pprof"]),
    ] {
        let printed = report(&format!("--format {format}"))?;
        for name in extensions.iter().map(|extension| format!("r.{extension}")) {
            assert!(report(&format!("-o {name}"))?.is_empty());
            assert!(fs::read(scratch.join(&name))? == printed, "{name}");
        }
        assert!(report(&format!("--format {format} -o - -o plain"))? == printed);
        assert!(report(&format!("--format {format} -o /dev/stdout"))? == printed);
        assert!(fs::read(scratch.join("plain"))? == printed);
    }
    Ok(())
}

#[test]
fn a_live_report_has_standard_output_to_itself() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let flags = ["-o", "-", "--format", "json"];
    let command = scratch.shell("echo chatter; $WORKLOAD loop data --passes 4");
    let (launched, report) = Ampd::launch(&flags, &command)?.finish()?;
    assert_eq!(serde_json::from_str::<Value>(&launched.stdout)?, report.json);
    assert!(launched.stderr.contains("chatter"), "{launched:?}");

    let mut run = Trial::new(scratch.workload("loop data --paced")).start(&flags)?;
    run.workload.passes(4)?;
    run.ampd.snapshot()?;
    let (attached, report) = run.ampd.stop()?;
    assert_eq!(serde_json::from_str::<Value>(&attached.stdout)?, report.json);
    assert!(attached.stderr.contains("1. loop in"), "{attached:?}");
    Ok(())
}

#[test]
fn requests_that_contradict_themselves_are_bad_usage_and_destroy_nothing() -> Result {
    let scratch = with_recording()?;
    fs::write(scratch.join("rules.txt"), "# None yet.")?;
    fs::hard_link(scratch.join("capture.ampd"), scratch.join("hard.json"))?;
    for (destination, link) in
        [("capture.ampd", "soft.json"), ("new", "dangling.json"), (".", "here")]
    {
        symlink(destination, scratch.join(link))?;
    }
    let contents = || -> Result<_> {
        let read = |name| fs::read(scratch.join(name));
        Ok((read("capture.ampd")?, read("rules.txt")?, fs::read_dir(scratch.path())?.count()))
    };
    let before = contents()?;
    for (arguments, cause) in [
        ("--report new.json --record new.json -- true", "is the recording"),
        ("--report new.ampd --record here/./new.ampd -- true", "is the recording"),
        ("--report dangling.json --record new -- true", "is the recording"),
        ("--report soft.json --record capture.ampd -- true", "is the recording"),
        ("--report hard.json --record capture.ampd -- true", "is the recording"),
        ("--rules rules.txt --report ./rules.txt -- true", "is the rules file"),
        ("--rules here/rules.txt --record rules.txt -- true", "is the rules file"),
        ("report capture.ampd -o capture.ampd", "is the recording"),
        ("report soft.json -o hard.json", "is the recording"),
        ("report capture.ampd -o - -o /dev/stdout", "only one report"),
        ("report capture.ampd -o r.html --format json", "-o -"),
    ] {
        expect::refusal(&run(&mut ampd_in(&scratch, arguments))?, 2, &[cause]);
    }
    let appended = fs::File::options().append(true).open(scratch.join("capture.ampd"))?;
    let redirected =
        ampd_in(&scratch, "-o - --record capture.ampd -- true").stdout(appended).output()?;
    assert_eq!(redirected.status.code(), Some(2), "{redirected:?}");
    assert!(contents()? == before);
    Ok(())
}

#[test]
fn a_report_that_cannot_be_written_at_the_end_is_saved_elsewhere() -> Result {
    let _live = live!("mount");
    let scratch = Scratch::new()?;
    let small = Mount::tmpfs(scratch.join("small"), 64 * KIB)?;
    let spare = Scratch::new()?;
    fs::create_dir(scratch.join("gone"))?;
    let mut sudo = ampd_in(&scratch, "-o gone/r.json -o small/r.json -o kept.json");
    let id = NOBODY.to_string();
    sudo.envs([("SUDO_UID", &id), ("SUDO_GID", &id)]).env("TMPDIR", spare.path());
    let mut ampd = Ampd::spawn(sudo, Some(&scratch.shell("read -r _")))?;
    fs::remove_dir(scratch.join("gone"))?;
    fs::write(small.root.join("filler"), [1; 64 * KIB as usize])?;
    ampd.process.send("\n")?;

    let (ended, report) = ampd.finish_with_any_status()?;
    assert_eq!(ended.status.code(), Some(1), "{ended:?}");
    let saved = Vec::from_iter(ended.stderr.lines().filter_map(|it| it.split_once("saved as ")));
    assert_eq!((saved.len(), fs::read_dir(spare.path())?.count()), (2, 2), "{ended:?}");
    for ((cause, path), asked) in saved.into_iter().zip(["gone/r.json", "small/r.json"]) {
        assert!(cause.contains(asked), "{cause}");
        assert_eq!(Report::read(path.as_ref())?.json, report.json);
        let status = fs::metadata(path)?;
        assert_eq!((status.uid(), status.mode() & 0o777), (NOBODY, 0o600));
    }
    Ok(())
}
