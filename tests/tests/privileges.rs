//! A target without privileges cannot borrow ampd's.

use std::fs;
use std::path::PathBuf;

use ampd_tests::programs::{as_nobody, build};
use ampd_tests::{Ampd, MIB, Process, Report, Result, Scratch, Trial, ampd, expect, live, run};

fn with_data(script: &str) -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    build(&scratch, script)?;
    Ok(scratch)
}

/// Starts `./reader` as nobody, lets `plant` see its PID, and profiles it.
fn profile(scratch: &Scratch, plant: impl FnOnce(u32) -> Result) -> Result<Report> {
    let mut reader = Process::spawn(&mut as_nobody(&scratch.command("./reader")))?;
    reader.passes(1)?;
    plant(reader.id())?;
    let ampd = Ampd::attach(reader.id(), &[])?;
    reader.passes(4)?;
    let (_, report) = ampd.stop()?;
    expect::pattern(report.busiest_on("data"), "loop");
    Ok(report)
}

#[test]
fn a_debug_link_reaches_only_what_the_target_could_read() -> Result {
    let _live = live!("cc", "objcopy", "setpriv");
    for (change, is_named) in [
        ("", true),
        ("chmod 600 reader.debug", false),
        ("mkdir -m 700 locked; mv reader.debug locked; ln -s locked/reader.debug .", false),
        ("rm reader.debug; mkfifo -m 666 reader.debug", false),
        ("rm reader.debug; ln -s /dev/zero reader.debug", false),
    ] {
        let scratch = with_data(&format!(
            "cc -O2 -g -Dscan_file=confidential -o reader $SOURCES/reader.c
             objcopy --only-keep-debug reader reader.debug
             objcopy --strip-all --add-gnu-debuglink=reader.debug reader
             {change}"
        ))?;
        let report = profile(&scratch, |_| Ok(()))?;
        assert_eq!(
            report.json.to_string().contains("confidential"),
            is_named,
            "`{change}`: {report}"
        );
    }
    Ok(())
}

struct RemovedOnDrop(PathBuf);

impl Drop for RemovedOnDrop {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

#[test]
fn a_perf_map_reaches_only_what_the_target_could_read() -> Result {
    let _live = live!("cc", "setpriv");
    let scratch = with_data(
        "cc -O1 -fno-omit-frame-pointer -o reader $SOURCES/jit.c
         echo '10000000 8 confidential' >names; chmod 600 names",
    )?;
    for (plant, is_named) in
        [("cp names $MAP", true), ("ln -s $PWD/names $MAP", false), ("mkfifo $MAP", false)]
    {
        let mut planted = None;
        let report = profile(&scratch, |pid| {
            let map = &planted.insert(RemovedOnDrop(format!("/tmp/perf-{pid}.map").into())).0;
            let script = format!("{plant}; chown -h nobody $MAP");
            run(scratch.shell(&script).env("MAP", map))?.succeeded().map(drop)
        })?;
        assert_eq!(
            report.json.to_string().contains("confidential"),
            is_named,
            "`{plant}`: {report}"
        );
    }
    Ok(())
}

#[test]
fn a_path_that_leads_to_a_private_file_does_not_get_it_advised() -> Result {
    let _live = live!("cc", "setpriv");
    const DATA: u64 = 144 * MIB;
    let scratch = Scratch::new()?;
    build(&scratch, "cc -O2 -o reader $SOURCES/reader.c; mkdir public; mkdir -m 700 private")?;
    scratch.file("public/data", DATA)?;
    let private = scratch.file("private/data", DATA)?;
    run(&mut scratch.workload("loop private/data"))?.succeeded()?;

    let reader = as_nobody(&scratch.shell("cd public; exec ../reader"));
    let mut traced = Trial::new(reader).warm().limit(96 * MIB).start(&[])?;
    traced.workload.passes(1)?;
    build(&scratch, "mv public moved; ln -s private public")?;
    traced.workload.passes(5)?;
    expect::pattern(traced.finish()?.report.busiest_on("data"), "loop");
    expect::still_cached(&private)
}

#[test]
fn output_files_do_not_follow_a_planted_symlink() -> Result {
    let _live = live!("setpriv");
    let scratch = Scratch::new()?;
    build(&scratch, "echo precious >precious; mkdir -m 777 shared")?;
    let plant =
        |name: &str| as_nobody(&scratch.shell(&format!("ln -sf ../precious shared/{name}")));

    for (flag, name) in [("--report", "before.json"), ("--record", "recording")] {
        run(&mut plant(name))?.succeeded()?;
        let arguments = [flag, &format!("shared/{name}"), "--", "true"];
        let ended = run(ampd().args(arguments).current_dir(scratch.path()))?;
        assert!(matches!(ended.status.code(), Some(0 | 1)), "{ended:?}");
    }
    Ampd::launch(&["--report", "shared/during.json"], &plant("during.json"))?
        .finish_with_any_status()?;
    assert_eq!(fs::read_to_string(scratch.join("precious"))?, "precious\n");
    Ok(())
}

#[test]
fn raw_stack_bytes_reach_no_report_or_recording() -> Result {
    let _live = live!("cc");
    let scratch = with_data("cc -O2 -o reader $SOURCES/reader.c")?;
    let outputs = ["report.txt", "report.csv", "report.html", "report.folded", "report.json"];
    let mut flags = vec!["--exact", "--record", "recording"];
    flags.extend(outputs.iter().flat_map(|name| ["--report", name]));
    let mut ampd = Ampd::launch(&flags, &scratch.command("./reader"))?;
    ampd.process.passes(4)?;
    ampd.finish()?;

    let mut files = vec![("recording", decompress_chunks(&fs::read(scratch.join("recording"))?))];
    for name in outputs {
        files.push((name, fs::read(scratch.join(name))?));
    }
    for (name, bytes) in files {
        let text = String::from_utf8_lossy(&bytes);
        assert!(text.contains("scan_file"), "{name} was not read as text");
        for secret in ["QQQQRRRR", "5151515152525252", "5252525252525252"] {
            assert!(!text.contains(secret), "{name} holds stack bytes");
        }
    }
    Ok(())
}

/// The contents of every zstd frame, wherever it lies.
fn decompress_chunks(recording: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    for start in (0..recording.len()).filter(|&at| recording[at..].starts_with(b"\x28\xb5\x2f\xfd"))
    {
        if let Ok(decoder) = zstd::Decoder::new(&recording[start..]) {
            let _ = std::io::copy(&mut decoder.single_frame(), &mut plain);
        }
    }
    plain
}
