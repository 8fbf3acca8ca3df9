//! What worked in the released version still does.
//!
//! Released versions made `fixtures/released/`, so never make those files again with a later one.
//!
//! - `capture.ampd` has format 1. The run had `rules.toml` and 56 MiB: `cksum` read 72 MiB six times,
//!   and `md5sum` read 2 MiB four times.
//! - `cgroups.ampd` has format 5, and three cgroups. `cksum` read 72 MiB five times in 56 MiB,
//!   `md5sum` 64 MiB four times in 48 MiB, and `sha1sum` 2 MiB three times with no limit.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use ampd_tests::{MIB, Result, Scratch, Trial, ampd, live, locate, run};
use serde_json::Value;

fn fixture(name: &str) -> PathBuf {
    locate::workspace().join("tests/fixtures/released").join(name)
}

fn released(name: &str) -> Result<String> {
    Ok(fs::read_to_string(fixture(name))?)
}

/// What a tool prints for a released recording, of which it must have no complaint.
fn today(tool: &str, recording: &str, flags: &[&str]) -> Result<String> {
    let ran = run(ampd().arg(tool).arg(fixture(recording)).args(flags))?.succeeded()?;
    assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
    Ok(ran.stdout)
}

fn reports(recording: &str, report: &str) -> Result<(Value, Value)> {
    let (old, new) =
        (released(report)?, today("report", recording, &["--format", "json", "--all-stacks"])?);
    Ok((serde_json::from_str(&old)?, serde_json::from_str(&new)?))
}

/// The path of every field, such as `/contexts/stack/symbol`.
fn fields(value: &Value) -> BTreeSet<String> {
    match value {
        Value::Array(rows) => rows.iter().flat_map(fields).collect(),
        Value::Object(object) => (object.iter())
            .flat_map(|(key, value)| {
                let below = fields(value).into_iter().chain([String::new()]);
                below.map(move |rest| format!("/{key}{rest}"))
            })
            .collect(),
        _ => BTreeSet::new(),
    }
}

#[track_caller]
fn expect_no_field_gone(old: &Value, new: &Value) {
    let gone = &fields(old) - &fields(new);
    assert!(gone.is_empty(), "these fields are gone: {gone:?}");
}

/// Scripts pick columns by number too, so new ones go at the end.
#[track_caller]
fn expect_same_table(old: &str, new: &str) {
    let [before, now] =
        [old, new].map(|csv| Vec::from_iter(csv.lines().next().unwrap().split(',')));
    assert!(now.starts_with(&before), "the columns were {before:?}, and are {now:?}");
    assert_eq!(new.lines().count(), old.lines().count());
}

#[track_caller]
fn expect_same(old: &Value, new: &Value, fields: &str) {
    for field in fields.split_whitespace() {
        assert_eq!(new[field], *old.get(field).expect(field), "`{field}` of {old}");
    }
}

/// Each old row of a table with the new one of the same `key`.
fn rows<'a>(old: &'a Value, new: &'a Value, key: &str) -> Vec<(&'a Value, &'a Value)> {
    let (old, new) = (old.as_array().unwrap(), new.as_array().unwrap());
    assert_eq!(new.len(), old.len(), "rows by `{key}`");
    let partner = |row: &Value| new.iter().find(|it| it[key] == row[key]);
    old.iter().map(|row| (row, partner(row).unwrap_or_else(|| panic!("{row} is gone")))).collect()
}

fn expect_whole(old: &Value, new: &Value) {
    expect_same(old, new, "schema page_size");
    expect_same(&old["capture"], &new["capture"], "kernel seconds started_unix_seconds target");
    expect_same(&old["memory"], &new["memory"], "limit_bytes source");
    let totals = "references pages_read faults writes events_lost pages_dropped pages_prefetched";
    expect_same(&old["totals"], &new["totals"], totals);
    for (table, key) in [("contexts", "id"), ("processes", "pid"), ("files", "path")] {
        for (old, new) in rows(&old[table], &new[table], key) {
            expect_same(old, new, "references pages_read");
        }
    }
    for (old, new) in rows(&old["contexts"], &new["contexts"], "id") {
        expect_same(old, new, "command faults writes stack_complete");
        expect_same(&old["advice"], &new["advice"], "policy pages_dropped pages_prefetched");
        for (old, new) in rows(&old["files"], &new["files"], "path") {
            expect_same(old, new, "references pages_read");
        }
        let [before, now] = [old, new].map(|context| context["stack"].as_array().unwrap());
        assert_eq!(now.len(), before.len(), "{new}");
        for (old, new) in before.iter().zip(now) {
            expect_same(old, new, "module offset symbol file line inlined");
        }
    }
    assert_eq!(new["contexts"][0]["pattern"], "loop");
    assert_eq!(new["contexts"][0]["advice"]["policy"], "mru");
}

#[test]
fn a_recording_of_format_1_opens_whole() -> Result {
    let (old, new) = reports("capture.ampd", "report.json")?;
    expect_whole(&old, &new);
    Ok(())
}

#[test]
fn a_recording_of_format_5_opens_whole_with_its_cgroups() -> Result {
    let (old, new) = reports("cgroups.ampd", "cgroups.json")?;
    expect_whole(&old, &new);
    expect_no_field_gone(&old, &new);
    expect_same(&old["totals"], &new["totals"], "seconds_waited pages_unused pages_regretted");
    let cgroups = rows(&old["cgroups"], &new["cgroups"], "path");
    assert_eq!(cgroups.len(), 3);
    for (old, new) in cgroups {
        expect_same(old, new, "name unit limit_bytes references pages_read seconds_waited");
        expect_same(&old["memory"], &new["memory"], "source limit_bytes used_bytes cached_bytes");
        for (old, new) in rows(&old["contexts"], &new["contexts"], "id") {
            expect_same(old, new, "references pages_read pattern policy");
        }
    }
    Ok(())
}

#[test]
fn replay_shows_the_recorded_decisions_and_says_if_the_recording_is_cut_short() -> Result {
    let replay = |path| run(ampd().args(["replay", "--advice"]).arg(path))?.succeeded();
    let (whole, decisions) = (replay(fixture("cgroups.ampd"))?, released("cgroups.advice.tsv")?);
    assert_eq!(whole.stdout, decisions);
    assert!(whole.stderr.starts_with("99 decisions from 12572 inputs"), "{}", whole.stderr);
    let verdicts = ["all as recorded", "decisions differ from number"];
    assert_eq!(verdicts.iter().filter(|it| whole.stderr.contains(*it)).count(), 1);

    let (directory, bytes) = (tempfile::tempdir()?, fs::read(fixture("cgroups.ampd"))?);
    fs::write(directory.path().join("cut"), &bytes[..bytes.len() * 3 / 4])?;
    let cut = replay(directory.path().join("cut"))?;
    assert!(!cut.stdout.is_empty() && decisions.starts_with(&cut.stdout), "{}", cut.stdout);
    assert!(cut.stderr.contains("cut short"), "{}", cut.stderr);
    Ok(())
}

#[test]
fn no_field_of_a_report_is_gone() -> Result {
    let (old, new) = reports("capture.ampd", "report.json")?;
    expect_no_field_gone(&old, &new);
    expect_same_table(
        &released("report.csv")?,
        &today("report", "capture.ampd", &["--format", "csv", "--all-stacks"])?,
    );
    Ok(())
}

#[test]
fn no_policy_or_field_of_a_simulation_is_gone() -> Result {
    let old: Value = serde_json::from_str(&released("simulation.json")?)?;
    let results = old["results"].as_array().unwrap();
    let policies =
        Vec::from_iter(results.iter().map(|it| it["policy"].as_str().unwrap())).join(",");
    let simulate = |format| {
        today("simulate", "capture.ampd", &[format, "--cache", "50%", "--policy", &policies])
    };
    let new: Value = serde_json::from_str(&simulate("--json")?)?;
    expect_no_field_gone(&old, &new);
    expect_same(&old, &new, "references distinct_blocks recorded_pages_read");
    expect_same_table(&released("simulation.csv")?, &simulate("--csv")?);
    Ok(())
}

#[test]
fn no_tool_or_flag_is_gone() -> Result {
    for line in released("flags.txt")?.lines() {
        let words = line.split(' ').skip(1);
        let (flags, tool): (Vec<_>, Vec<_>) = words.partition(|word| word.starts_with('-'));
        let help = run(ampd().args(&tool).arg("-h"))?.succeeded()?.stdout;
        let defined = help.lines().flat_map(|line| {
            let words = line.split([' ', ',']).filter(|word| !word.is_empty());
            words.take_while(|word| word.starts_with('-'))
        });
        let gone = &BTreeSet::from_iter(flags) - &defined.collect();
        assert!(gone.is_empty(), "{tool:?} has lost {gone:?}");
    }
    Ok(())
}

#[test]
fn the_rules_file_is_read_to_its_last_rule_and_still_decides() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 144 * MIB)?;
    let trial = Trial::new(scratch.workload("uniform data --block 2M --passes 1000000"));
    let rules = fixture("rules.toml");
    let running = trial.limit(96 * MIB).start(&["--rules", &rules.to_string_lossy()])?;
    // Advice waits for the search for links under the first rule's directory, which is not ours.
    running.ampd.snapshot_when("advice by the second rule", |report| {
        report.contexts.iter().any(|it| it.uses("data") && it.advice.rest["policy"] == "mru")
    })?;
    let (ampd, _) = running.ampd.stop()?;
    assert!(ampd.stderr.contains("line 15: this rule matched nothing"), "{}", ampd.stderr);
    Ok(())
}
