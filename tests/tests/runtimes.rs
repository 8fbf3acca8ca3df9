//! Python, Java and JavaScript functions are contexts, named as the runtime itself names them.

use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::keeper::start_ready;
use ampd_tests::programs::build;
use ampd_tests::report::Context;
use ampd_tests::report::cache_finding;
use ampd_tests::requirements::skip;
use ampd_tests::{Ampd, MIB, Report, Result, Scratch, Trial, expect, live, locate, runtimes, wrap};

const DEBIAN_PYTHON: &str = "/usr/bin/python3";

/// A function, its file and its line.
type Place = (String, String, u32);

struct Run {
    report: Report,
    /// What the program said of its own stacks.
    tracebacks: Vec<Vec<Place>>,
    pid: u32,
}

fn scratch() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", 16 * MIB).map(|_| scratch)
}

fn source(name: &str) -> PathBuf {
    locate::workspace().join("tests/programs").join(name)
}

/// Attaches to a program that is already running, and has it make `passes`.
fn attach(command: &mut Command, passes: usize) -> Result<Run> {
    let mut program = start_ready(command)?;
    let (pid, ampd) = (program.id(), Ampd::attach(program.id(), &["--observe"])?);
    program.send(&"\n".repeat(passes))?;
    let output = program.wait()?.succeeded()?.stdout;
    let tracebacks = output.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    Ok(Run { report: ampd.finish()?.1, tracebacks, pid })
}

/// The contexts of `scan` and `probe`, which have nearly all references to the data between them.
#[track_caller]
fn two_callers<'a>(report: &'a Report, language: &str) -> [&'a Context; 2] {
    let busiest_through = |name: &str| {
        let is_it = |symbol: &str| symbol.rsplit('.').next() == Some(name);
        let calls = |context: &&Context| {
            context
                .stack
                .iter()
                .any(|it| it.language == language && it.symbol.as_deref().is_some_and(is_it))
        };
        let found = report.on("data").into_iter().filter(calls).max_by_key(|it| it.references);
        found.unwrap_or_else(|| panic!("no {name}: {report}"))
    };
    let [scan, probe] = ["scan", "probe"].map(busiest_through);
    // On a busy machine, copies fill the ring buffer before ampd has learnt the stack.
    let uncaptured =
        report.sum(|it| if it.calls("stack not captured") { it.references } else { 0 });
    let all = report.references_to("data");
    let share =
        (scan.references + probe.references) as f64 / (all - uncaptured.min(all / 4)) as f64;
    assert!(share >= 0.95 && scan.id != probe.id, "{share}: {report}");
    expect::pattern(scan, "loop");
    [scan, probe]
}

fn places(context: &Context, language: &str) -> Vec<Place> {
    let frames = context.stack.iter().filter(|frame| frame.language == language);
    frames
        .map(|it| {
            (
                it.symbol.clone().unwrap_or_default(),
                it.file.clone().unwrap_or_default(),
                it.line.unwrap_or(0),
            )
        })
        .collect()
}

/// Returns the two contexts' IDs.
fn check_python(scratch: &Scratch, python: &Path, how: &str) -> Result<[String; 2]> {
    let run = attach(scratch.command(python).arg(source("two_callers.py")).arg(how), 12)?;
    let contexts = two_callers(&run.report, "python");
    expect::pattern(contexts[1], "other");
    assert_eq!(run.tracebacks.len(), 2);
    for ((context, traceback), name) in
        contexts.iter().zip(run.tracebacks).zip(["Table.scan", "Table.probe"])
    {
        let found = places(context, "python");
        // Python 3.10 itself knows only the last part of a name.
        let is_same = |(ours, its): (&Place, &Place)| {
            (ours.0 == its.0 || ours.0.ends_with(&format!(".{}", its.0)))
                && (&ours.1, ours.2) == (&its.1, its.2)
        };
        assert!(
            found.len() == traceback.len() && found.iter().zip(&traceback).all(is_same),
            "{python:?} {how}: {found:?}, against {traceback:?}"
        );
        assert!(
            found[0].0 == "Table.read" && found[1].0 == name && context.stack_complete,
            "{python:?} {how}: {context}"
        );
    }
    Ok(contexts.map(|context| context.id.clone()))
}

#[test]
fn debians_stripped_python_has_two_contexts_with_the_same_ids_in_each_run() -> Result {
    let _live = live!(DEBIAN_PYTHON);
    let scratch = scratch()?;
    let [first, second] = [(); 2].map(|()| check_python(&scratch, DEBIAN_PYTHON.as_ref(), "plain"));
    assert_eq!(first?, second?);
    Ok(())
}

const WAYS: [&str; 6] = ["thread", "fork", "spawn", "generator", "coroutine", "mapped"];

/// `ways` gives those to try for each version, from its place in the list.
fn check_every_python(ways: impl Fn(usize) -> &'static [&'static str]) -> Result {
    let scratch = scratch()?;
    for (place, package) in runtimes::PYTHONS.into_iter().enumerate() {
        let python = match runtimes::program(package, "python3") {
            Ok(python) => python,
            Err(why) => return skip(&why),
        };
        for how in ways(place) {
            check_python(&scratch, &python, how)?;
        }
    }
    Ok(())
}

#[test]
fn every_python_agrees_with_its_own_traceback() -> Result {
    let _live = live!();
    check_every_python(|place| &WAYS[place % 5..place % 5 + 2])
}

#[test]
#[ignore = "long: cargo xtask test-long"]
fn every_python_agrees_however_the_work_is_run_at_length() -> Result {
    let _live = live!();
    check_every_python(|_| &WAYS)
}

#[test]
fn a_python_that_exists_only_in_a_containers_virtual_environment_is_read() -> Result {
    let _live = live!(DEBIAN_PYTHON, "unshare", "pivot_root");
    let scratch = scratch()?;
    build(
        &scratch,
        "mkdir -p root/app root/usr root/proc root/old; cp -P /bin /lib* root; mv data root/app
         cp $SOURCES/two_callers.py root/app; /usr/bin/python3 -m venv --copies --without-pip root/env",
    )?;
    let enter = "mount --bind root root; cd root; mount --rbind /usr usr; mount -t proc proc proc
                 pivot_root . old; cd /app; exec /env/bin/python3 /app/two_callers.py plain";
    let run =
        attach(&mut wrap(&["unshare", "--mount", "--pid", "--fork"], &scratch.shell(enter)), 12)?;
    let found = two_callers(&run.report, "python").map(|context| places(context, "python"));
    assert_eq!(found[..], run.tracebacks);
    Ok(())
}

#[test]
fn an_old_python_gets_its_native_stack_and_a_reason() -> Result {
    let _live = live!();
    let scratch = scratch()?;
    let script = "
import os
file = os.open('data', os.O_RDONLY)
print('ready', flush=True), input()
for block in range(4096): os.pread(file, 4096, block << 12)";
    let python = match runtimes::program(runtimes::OLD_PYTHON, "python3") {
        Ok(python) => python,
        Err(why) => return skip(&why),
    };
    let report = attach(scratch.command(python).args(["-c", script]), 1)?.report;
    let context = report.busiest_on("data");
    assert!(places(context, "python").is_empty() && context.calls("Py_RunMain"), "{context}");
    assert!(report.json["health"]["stacks_failed"]["unknown_runtime"].as_u64() > Some(0));
    assert!(report.notes("cannot name the functions"), "{report}");
    Ok(())
}

#[test]
fn a_greenlet_has_one_whole_stack_from_wherever_it_is_resumed() -> Result {
    let _live = live!(DEBIAN_PYTHON);
    check_python(&scratch()?, DEBIAN_PYTHON.as_ref(), "greenlet").map(drop)
}

#[test]
fn a_sub_interpreter_has_its_own_frames() -> Result {
    let _live = live!("cc", "/usr/bin/python3-config");
    let scratch = scratch()?;
    build(
        &scratch,
        "cc -o host $SOURCES/sub_interpreter.c $(/usr/bin/python3-config --includes --ldflags --embed)",
    )?;
    check_python(&scratch, &scratch.join("host"), "plain").map(drop)
}

#[test]
fn a_fault_in_numpy_is_named_after_the_python_function_with_native_frames_between() -> Result {
    let _live = live!(DEBIAN_PYTHON);
    let scratch = scratch()?;
    let script = "
import numpy, time
def total(array): return array.sum()
def each(count): return sorted((numpy.memmap('data', 'u1', 'r') for _ in range(count)), key=total)
each(8)
time.sleep(0.2)";
    std::fs::write(scratch.join("sums.py"), script)?;
    let mut python = scratch.command(DEBIAN_PYTHON);
    python.arg("sums.py");
    let report = Trial::new(python).traced(&["--observe"])?.report;
    let context = report.busiest_on("data");
    let position =
        |name: &str| context.stack.iter().position(|it| it.symbol.as_deref() == Some(name));
    let numpy = context.stack.iter().position(|frame| frame.module.contains("_multiarray_umath"));
    assert!(numpy.is_some() && numpy < position("total"), "{context}");
    assert!(position("total").map(|it| it + 1) < position("each"), "{context}");
    assert_eq!(context.label, "total < each");
    Ok(())
}

#[test]
fn a_function_that_takes_the_address_of_a_freed_one_has_its_own_name() -> Result {
    let _live = live!(DEBIAN_PYTHON);
    let scratch = scratch()?;
    let script = "
import os, sys, time
file = os.open('data', os.O_RDONLY)
print('ready', flush=True), input()
for index in range(10):
    scope = {'os': os, 'file': file, 'time': time}
    exec(f'def f{index}():\\n for _ in range(20): os.pread(file, 4096 << 4, 0), time.sleep(0.005)', scope)
    scope[f'f{index}'](), scope.clear()";
    let report = attach(scratch.command(DEBIAN_PYTHON).args(["-c", script]), 1)?.report;
    for index in 0..10 {
        assert!(
            report.on("data").iter().any(|it| it.calls(&format!("f{index}"))),
            "f{index}: {report}"
        );
    }
    Ok(())
}

fn check_java(scratch: &Scratch, java: &Path) -> Result {
    for how in ["read", "mapped"] {
        let run = || attach(scratch.command(java).args(["-cp", ".", "TwoCallers", how]), 200);
        let (first, second) = (run()?, run()?);
        let contexts = two_callers(&first.report, "java");
        assert_eq!(contexts.map(|it| &it.id), two_callers(&second.report, "java").map(|it| &it.id));
        assert_eq!(first.tracebacks.len(), 2);
        for (context, traceback) in contexts.iter().zip(&first.tracebacks) {
            let found = places(context, "java");
            assert!(
                found.ends_with(traceback) && context.stack_complete,
                "{java:?} {how}: {found:?}, against {traceback:?}"
            );
        }
        if how == "read" {
            expect::pattern(contexts[1], "other");
        }
    }
    Ok(())
}

#[test]
fn debians_jvm_gives_a_call_path_one_context_in_all_tiers_and_runs() -> Result {
    let _live = live!("java", "javac");
    let scratch = scratch()?;
    build(&scratch, "javac -d . $SOURCES/TwoCallers.java")?;
    check_java(&scratch, "java".as_ref())
}

#[test]
fn newer_jvms_do_too() -> Result {
    let _live = live!("javac");
    let scratch = scratch()?;
    build(&scratch, "javac -d . $SOURCES/TwoCallers.java")?;
    for package in runtimes::JAVAS {
        match runtimes::program(package, "java") {
            Ok(java) => check_java(&scratch, &java)?,
            Err(why) => return skip(&why),
        }
    }
    Ok(())
}

#[test]
fn a_virtual_thread_that_has_been_parked_keeps_its_outer_frames() -> Result {
    let _live = live!();
    let scratch = scratch()?;
    for (package, flag) in
        runtimes::JAVAS.into_iter().zip(["-XX:-UseCompressedOops", "-Xint", "-Xbatch"])
    {
        let java = match runtimes::program(package, "java") {
            Ok(java) => java,
            Err(why) => return skip(&why),
        };
        build(
            &scratch,
            &format!("{} -d . $SOURCES/Parked.java", java.with_file_name("javac").display()),
        )?;
        let run = attach(scratch.command(java).args([flag, "-cp", ".", "Parked"]), 4)?;
        assert_eq!(run.tracebacks.len(), 2);
        for traceback in &run.tracebacks {
            let agrees = |it: &&Context| {
                places(it, "java").windows(traceback.len()).any(|it| it == traceback)
            };
            let own = Vec::from_iter(run.report.on("data").into_iter().filter(agrees));
            let share = own.iter().map(|it| it.references).sum::<u64>() as f64
                / run.report.references_to("data") as f64;
            assert!(
                own.len() == 1 && share > 0.35,
                "{package}: {share} for {traceback:?}\n{}",
                run.report
            );
        }
    }
    Ok(())
}

#[test]
fn go_agrees_with_its_own_traceback_when_stripped_however_it_is_linked() -> Result {
    let _live = live!("go", "cc");
    let scratch = scratch()?;
    let newest = match runtimes::program(runtimes::GO, "go") {
        Ok(go) => go,
        Err(why) => return skip(&why),
    };
    let cache = locate::build_directory().with_file_name("go-cache");
    for (go, flags) in [
        (newest.as_path(), "-ldflags=-s"),
        ("go".as_ref(), "-ldflags='-s -w'"),
        ("go".as_ref(), "-buildmode=pie -ldflags='-s -w -linkmode=external'"),
    ] {
        let setting = format!("GOCACHE={} GOPATH=$PWD/go GOTOOLCHAIN=local", cache.display());
        build(
            &scratch,
            &format!("{setting} {} build {flags} $SOURCES/two_callers.go", go.display()),
        )?;
        for how in ["read", "mapped"] {
            let run = attach(scratch.command("./two_callers").arg(how), 12)?;
            assert_eq!(run.tracebacks.len(), 2);
            for (context, traceback) in
                two_callers(&run.report, "native").iter().zip(&run.tracebacks)
            {
                let found = places(context, "native");
                assert!(
                    found.ends_with(traceback),
                    "{go:?} {flags} {how}: {found:?}, against {traceback:?}"
                );
                assert!(context.label.contains(&traceback[1].0), "{}", context.label);
            }
        }
    }
    Ok(())
}

#[test]
fn a_search_of_an_index_that_does_not_fit_names_the_lucene_methods_that_fault() -> Result {
    let _live = live!("java", "javac");
    let scratch = Scratch::new()?;
    let classes = "-cp .:$(ls /usr/share/java/lucene-core-8*.jar | head -1)";
    build(
        &scratch,
        &format!("javac {classes} -d . $SOURCES/Search.java; java {classes} Search build"),
    )?;
    let search = scratch.shell(&format!("exec java -Xmx32m {classes} Search search"));
    let report = Trial::new(search).limit(192 * MIB).traced(&["--observe"])?.report;
    let named = report.sum(|it| {
        if it.calls("org.apache.lucene.search.IndexSearcher.doc") { it.pages_read } else { 0 }
    });
    assert!(named > report.totals.pages_read / 2, "{report}");
    let finding = cache_finding(&report.json).to_string();
    assert!(finding.contains(".java:"), "{finding}");
    Ok(())
}

#[test]
fn node_has_stable_contexts_with_a_perf_map_and_is_told_the_flags_without() -> Result {
    let _live = live!("node");
    let scratch = scratch()?;
    let node = |flags: &[&str]| {
        let run = attach(scratch.command("node").args(flags).arg(source("two_callers.js")), 12)?;
        let _ = std::fs::remove_file(format!("/tmp/perf-{}.map", run.pid));
        anyhow::Ok(run.report)
    };
    // A perf map does not show what has been inlined.
    let flags = ["--perf-basic-prof", "--interpreted-frames-native-stack", "--no-turbo-inlining"];
    let (first, second) = (node(&flags)?, node(&flags)?);
    let ids = |report| two_callers(report, "javascript").map(|context| context.id.clone());
    assert_eq!(ids(&first), ids(&second));
    assert!(!first.notes("--perf-basic-prof") && node(&[])?.notes("--perf-basic-prof"));
    Ok(())
}
