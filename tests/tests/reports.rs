//! Every format of report, from a real capture, as other people's programs read it.

use std::fs;
use std::process::{Command, Stdio};

use ampd_tests::hostile::capture;
use ampd_tests::{MIB, PAGE, Report, Result, Scratch, Trial, ampd, live, run};

const EXTENSIONS: [&str; 6] = ["json", "csv", "txt", "html", "folded", "pb.gz"];
const SCHEMA: &str = include_str!("../../docs/report.schema.json");

fn report(scratch: &Scratch) -> Command {
    let mut command = ampd();
    command.current_dir(scratch.path()).arg("report");
    command
}

#[test]
fn a_recording_gives_the_very_reports_of_its_live_run() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    capture(&scratch, &EXTENSIONS)?;
    let outputs = EXTENSIONS.map(|extension| format!("--output=again.{extension}"));
    run(report(&scratch).args(["capture.ampd", "--all-stacks"]).args(outputs))?.succeeded()?;
    for extension in EXTENSIONS {
        let read = |name| fs::read(scratch.join(format!("{name}.{extension}")));
        assert!(read("live")? == read("again")?, "the .{extension} reports differ");
    }
    let printed = run(report(&scratch).args(["capture.ampd", "--all-stacks"]))?.succeeded()?.stdout;
    assert_eq!(printed, fs::read_to_string(scratch.join("live.txt"))?);
    assert!(printed.contains(r"\n\x1b[2J\xff"), "{printed}");
    Ok(())
}

#[test]
fn csv_and_folded_stacks_have_the_numbers_of_the_json_and_no_live_names() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let json = capture(&scratch, &["csv", "folded"])?;

    let mut csv = csv::Reader::from_path(scratch.join("live.csv"))?;
    let headings = csv.headers()?.clone();
    let column = |name| headings.iter().position(|heading| heading == name).unwrap();
    let rows: Vec<_> = csv.records().collect::<std::result::Result<_, _>>()?;
    assert_eq!(rows.len(), json.contexts.len());
    for (row, context) in rows.iter().zip(&json.contexts) {
        assert_eq!(
            (&row[column("id")], &row[column("pattern")]),
            (&*context.id, &*context.pattern)
        );
        assert_eq!(row[column("references")].parse::<u64>()?, context.references);
        assert_eq!(row[column("pages_read")].parse::<u64>()?, context.pages_read);
        assert!(row.iter().all(|cell| !cell.starts_with('=') && !cell.contains(char::is_control)));
    }
    assert!(rows[0][column("command")].starts_with("'=2"), "{:?}", rows[0]);

    let folded = fs::read_to_string(scratch.join("live.folded"))?;
    let counts =
        folded.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap());
    assert_eq!(counts.sum::<u64>(), json.totals.pages_read);
    assert_eq!(folded.lines().next().unwrap().split(';').count(), 1 + json.contexts[0].stack.len());
    Ok(())
}

#[test]
fn go_opens_the_pprof_profile_and_finds_the_same_numbers() -> Result {
    let _live = live!("go");
    let scratch = Scratch::new()?;
    let json = capture(&scratch, &["pb.gz"])?;
    let top = |flags: &[&str]| -> Result<String> {
        let mut go = scratch.command("go");
        go.args(["tool", "pprof", "-top", "-nodefraction=0"]).args(flags).arg("live.pb.gz");
        Ok(run(&mut go)?.succeeded()?.stdout)
    };
    let references = top(&["-sample_index=references"])?;
    assert!(references.contains(&format!("of {} total", json.totals.references)), "{references}");
    let loops = top(&["-sample_index=disk_reads", "-unit=B", "-tagfocus=pattern=loop"])?;
    let looped = json.sum(|context| if context.pattern == "loop" { context.pages_read } else { 0 });
    assert!(looped > 0 && loops.contains(&format!("accounting for {}B", looped * PAGE)), "{loops}");
    assert!(loops.contains("workload::main"), "{loops}");
    Ok(())
}

#[test]
fn the_json_follows_its_schema_and_the_schema_lacks_no_field() -> Result {
    let _live = live!("/usr/bin/jsonschema");
    let scratch = Scratch::new()?;
    capture(&scratch, &["json"])?;
    // The published schema lets later versions add fields. Here it may not.
    let strict = SCHEMA.replace(r#""required":"#, r#""additionalProperties": false, "required":"#);
    fs::write(scratch.join("schema.json"), strict)?;
    fs::write(scratch.join("empty.ampd"), &fs::read(scratch.join("capture.ampd"))?[..20])?;
    run(report(&scratch).args(["empty.ampd", "-o", "empty.json"]))?.succeeded()?;
    let arguments = ["-i", "live.json", "-i", "empty.json", "schema.json"];
    run(scratch.command("/usr/bin/jsonschema").args(arguments))?.succeeded()?;
    Ok(())
}

#[test]
fn bad_requests_get_one_line_and_destroy_nothing() -> Result {
    let scratch = Scratch::new()?;
    fs::write(scratch.join("notes.txt"), "These are notes, and no recording.")?;
    let cases: [(&[&str], &str); 4] = [
        (&["notes.txt", "-o", "report.xlsx"], ".json .csv .txt .html .folded .pb.gz"),
        (&["notes.txt", "-o", "absent/report.json"], "absent"),
        (&["absent.ampd", "-o", "notes.txt"], "absent.ampd"),
        (&["notes.txt", "-o", "report.json"], "recording"),
    ];
    for (arguments, words) in cases {
        let failed = run(report(&scratch).args(arguments))?;
        assert_eq!(
            (failed.status.code(), failed.stderr.lines().count()),
            (Some(1), 1),
            "{failed:?}"
        );
        assert!(failed.stderr.contains(words), "{failed:?}");
    }
    assert_eq!(fs::read_dir(scratch.path())?.count(), 1);
    assert!(fs::read_to_string(scratch.join("notes.txt"))?.starts_with("These are notes"));
    Ok(())
}

#[test]
fn a_closed_pipe_is_no_failure() -> Result {
    let (reader, writer) = std::io::pipe()?;
    drop(reader);
    let recording =
        concat!(env!("CARGO_MANIFEST_DIR"), "/../userspace/src/events/recording/version-1.ampd");
    let output =
        ampd().args(["report", recording]).stdout(writer).stderr(Stdio::piped()).output()?;
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    Ok(())
}

#[test]
fn an_idle_target_is_reported_as_having_read_nothing() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let mut idle = ampd_tests::Process::spawn(&mut scratch.shell("echo ready; read -r _"))?;
    idle.wait_for("the shell", |shell| shell.stdout().contains("ready"))?;
    let (finished, _) = ampd_tests::Ampd::attach(idle.id(), &[])?.stop()?;
    idle.send("\n")?;
    assert!(finished.stdout.contains("Nothing was read"), "{finished:?}");
    assert!(finished.stdout.contains("The target was idle"), "{finished:?}");
    Ok(())
}

/// With 15% more than the prediction, the command must read its data about once. With 15% less it
/// must read it again.
fn check_prediction(command: impl Fn() -> Command, limit: u64, data: u64) -> Result {
    let Report { json, .. } = Trial::new(command()).limit(limit).traced(&["--observe"])?.report;
    let predicted =
        json["what_if"]["memory_to_end_rereading_bytes"].as_u64().expect("a prediction");
    let read_in = |percent: u64| {
        Ok::<_, anyhow::Error>(
            Trial::new(command()).limit(predicted * percent / 100).alone()?.bytes_read,
        )
    };
    let (less, more) = (read_in(85)?, read_in(115)?);
    let figures =
        format!("predicted {predicted}: read {less} with less and {more} with more, of {data}");
    assert!(more < data * 105 / 100 && less > data * 105 / 100, "{figures}");
    Ok(())
}

#[test]
fn the_memory_predicted_for_a_dd_loop_ends_its_rereading() -> Result {
    let _live = live!("dd");
    let scratch = Scratch::new()?;
    scratch.file("data", 192 * MIB)?;
    check_prediction(|| scratch.dd_loop("data", 4), 128 * MIB, 192 * MIB)
}

#[test]
fn the_memory_predicted_for_the_sqlite_mix_ends_its_rereading() -> Result {
    let _live = live!("sqlite3");
    let (scratch, mix) = (Scratch::new()?, ampd_tests::sqlite::Mix::divided_by(4));
    mix.create(&scratch)?;
    let size = fs::metadata(scratch.join(ampd_tests::sqlite::DATABASE))?.len();
    check_prediction(|| mix.command(&scratch), mix.limit, size)
}

#[test]
fn a_report_says_which_parts_of_a_file_are_cached() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let data = scratch.file("data", 64 * MIB)?;
    let job = scratch.shell("dd if=data of=/dev/null bs=1M count=16 status=none");
    let report = Trial::new(job).traced(&["--observe"])?.report;
    let mut files = report.json["files"].as_array().into_iter().flatten();
    let file = files.find(|it| it["path"] == *data.to_string_lossy()).unwrap();
    assert_eq!(
        [&file["size_bytes"], &file["cached_bytes"]],
        [64 * MIB, ampd_tests::cached_bytes(&data)?]
    );
    let map = file["cached_map"].as_str().unwrap();
    assert!(map.len() == 32 && map.starts_with("99999999") && map.ends_with('0'), "{map}");
    Ok(())
}

#[test]
fn the_usual_reports_of_a_job_with_many_imports_fit_in_a_ticket() -> Result {
    let _live = live!("/usr/bin/python3");
    let scratch = Scratch::new()?;
    let job = "import asyncio, unittest.mock, http.server, multiprocessing.pool, pydoc, numpy, time; time.sleep(1)";
    let arguments = ["-o", "r.json", "-o", "r.html", "--", "/usr/bin/python3", "-c", job];
    run(ampd().args(arguments).current_dir(scratch.path()))?.succeeded()?;
    for name in ["r.json", "r.html"] {
        assert!(scratch.join(name).metadata()?.len() < 2_000_000, "{name}");
    }
    Ok(())
}
