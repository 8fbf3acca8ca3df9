//! `ampd diff`, on real runs and on bad input, and the walk-through that leads to it.

use std::fs;

use ampd_tests::programs::build;
use ampd_tests::{Finished, MIB, Result, Scratch, Trial, ampd, expect, live, locate, run};
use serde_json::Value;

fn diff(scratch: &Scratch, arguments: &str) -> Result<Finished> {
    run(ampd().arg("diff").args(arguments.split(' ')).current_dir(scratch.path()))
}

/// The first context is in `function`, and reads about this many MiB less.
#[track_caller]
fn expect_gain(scratch: &Scratch, files: &str, function: &str, mebibytes: f64) -> Result {
    let json: Value = serde_json::from_str(
        &diff(scratch, &format!("{files} --format json"))?.succeeded()?.stdout,
    )?;
    let first = &json["contexts"][0];
    assert!(
        first["status"] == "stayed" && first["label"].to_string().contains(function),
        "{first}"
    );
    let gain = first["pages_read"]["change"].as_f64().unwrap_or(0.0) / -256.0;
    assert!((0.5..1.2).contains(&(gain / mebibytes)), "{first}");
    let mut findings = json["findings"].as_array().into_iter().flatten();
    assert!(
        findings.any(|it| it["kind"] == "loop" && it["status"] == "went"),
        "{}",
        json["findings"]
    );
    Ok(())
}

#[test]
fn the_walkthrough_edits_a_python_program_and_shows_the_gain() -> Result {
    let _live = live!("/usr/bin/python3");
    let scratch = Scratch::new()?;
    let page = fs::read_to_string(locate::workspace().join("docs/walkthrough.md"))?;
    let blocks = page.split("```sh\n").skip(1).filter_map(|block| block.split("```").next());
    std::os::unix::fs::symlink(locate::ampd(), scratch.join("ampd"))?;
    let script = format!(
        "PATH=$PWD:/usr/bin:/bin; unset SUDO_UID; {}",
        String::from_iter(blocks).replace("sudo ", "")
    );
    let output = run(&mut scratch.shell(&script))?.succeeded()?;
    assert!(
        output.stderr.contains("count < <module> (count.py:4) loops over"),
        "{}",
        output.stderr
    );
    assert!(
        output.stdout.contains("Finding went: loop")
            && output.stdout.contains("1. count < <module>"),
        "{}",
        output.stdout
    );
    expect_gain(&scratch, "before.json after.json", "count", 576.0)
}

#[test]
fn a_c_program_is_matched_across_a_rebuild_and_growth_fails_the_check() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    scratch.file("data", 96 * MIB)?;
    for (flags, passes, output) in
        [("-O0", 5, "--record=before.ampd"), ("-O2", 1, "--report=after.json")]
    {
        build(&scratch, &format!("cc -g {flags} -o reader $SOURCES/reader.c"))?;
        let output = output.replace('=', &format!("={}/", scratch.path().display()));
        let trial =
            Trial::new(scratch.command("./reader")).cold(scratch.join("data")).limit(48 * MIB);
        let mut run = trial.start(&["--observe", &output])?;
        run.workload.passes(passes)?;
        run.finish()?;
    }
    expect_gain(&scratch, "before.ampd after.json", "read_block", 384.0)?;
    let grown = diff(&scratch, "after.json before.ampd --fail-over 50%")?;
    assert!(
        grown.status.code() == Some(3) && grown.stderr.contains("disk reads grew"),
        "{}",
        grown.stderr
    );
    assert!(grown.stdout.contains("differ much in work"), "{}", grown.stdout);
    diff(&scratch, "after.json after.json --fail-over 0")?.succeeded().map(drop)
}

fn released() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    build(&scratch, "cp $SOURCES/../fixtures/released/* .").map(|()| scratch)
}

#[test]
fn a_released_report_matches_its_own_recording_however_it_was_saved() -> Result {
    let scratch = released()?;
    let text = fs::read_to_string(scratch.join("report.json"))?.replace('\n', "\r\n");
    fs::write(
        scratch.join("wide.json"),
        Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes)),
    )?;
    for files in ["report.json capture.ampd", "wide.json capture.ampd", "cgroups.ampd cgroups.json"]
    {
        let json: Value = serde_json::from_str(
            &diff(&scratch, &format!("{files} --format json"))?.succeeded()?.stdout,
        )?;
        let contexts = json["contexts"].as_array().unwrap();
        assert!(
            contexts.len() > 1
                && contexts
                    .iter()
                    .all(|it| it["status"] == "stayed" && it["pages_read"]["change"] == 0.0),
            "{files}"
        );
    }
    Ok(())
}

#[test]
fn a_bad_file_is_named_with_its_cause() -> Result {
    let scratch = released()?;
    build(
        &scratch,
        "head -c 3000 report.json > cut.json; head -c 3000 capture.ampd > cut.ampd; : > empty
                     sed 's/\"schema\": 1/\"schema\": 2/' report.json > newer.json",
    )?;
    for (file, cause) in [
        ("cut.json", "cut short"),
        ("cut.ampd", "cut short"),
        ("newer.json", "newer"),
        ("empty", "empty"),
        ("report.csv", "neither"),
        ("simulation.json", "neither"),
        ("absent", "No such file"),
    ] {
        let refused = diff(&scratch, &format!("report.json {file}"))?;
        assert!(refused.status.code() == Some(1) && refused.stdout.is_empty(), "{file}");
        assert!(
            refused.stderr.contains(file) && refused.stderr.contains(cause),
            "{}",
            refused.stderr
        );
    }
    expect::refusal(
        &diff(&scratch, "report.json report.json -o out.csv")?,
        2,
        &["text, JSON or HTML"],
    );
    expect::refusal(
        &diff(&scratch, "report.json cgroups.json -o report.json")?,
        2,
        &["earlier run"],
    );
    Ok(())
}
