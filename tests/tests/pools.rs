//! The reads of a pool of threads are named after the function that they are for.

use std::process::Command;
use std::time::Duration;

use ampd_tests::keeper::start_ready;
use ampd_tests::programs::build;
use ampd_tests::requirements::skip;
use ampd_tests::{Ampd, MIB, Report, Result, Scratch, live, runtimes};

const NAMES: [&str; 2] = ["orders", "people"];

fn scratch() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    let rows = format!("{}\n", "1234567,".repeat(127) + "8").repeat(MIB as usize / 1024);
    NAMES.iter().try_for_each(|name| std::fs::write(scratch.join(name), &rows))?;
    build(&scratch, "cp $SOURCES/[Pp]ooled.* .").map(|()| scratch)
}

/// Small files and pauses keep its steps within what the probes will report.
fn profile(command: &mut Command) -> Result<Report> {
    let mut program = start_ready(command)?;
    let (pid, ampd) = (program.id(), Ampd::attach(program.id(), &["--observe", "--exact"])?);
    for _ in 0..12 {
        program.send("\n")?;
        std::thread::sleep(Duration::from_millis(120));
    }
    program.wait()?.succeeded()?;
    let report = ampd.finish()?.1;
    let _ = std::fs::remove_file(format!("/tmp/perf-{pid}.map"));
    Ok(report)
}

/// For each file, the share of its references under the right function and under the wrong one.
fn shares(report: &Report) -> [[f64; 2]; 2] {
    [NAMES, ["people", "orders"]].map(|[file, other]| {
        [file, other].map(|function| {
            let linked = report
                .contexts
                .iter()
                .filter(|it| it.label.ends_with("(inferred)") && it.calls(function));
            let uses = linked.flat_map(|it| &it.files).filter(|it| it.path.ends_with(file));
            uses.map(|it| it.references).sum::<u64>() as f64 / report.references_to(file) as f64
        })
    })
}

#[track_caller]
fn expect_links(report: &Report) {
    let shares = shares(report);
    println!("right and wrong shares: {shares:?}");
    assert!(
        shares.iter().all(|&[right, wrong]| right > 0.3 && wrong < right / 8.0),
        "{shares:?}\n{report}"
    );
}

#[test]
fn arrows_pool_works_for_the_python_function_that_waits() -> Result {
    let _live = live!();
    match runtimes::program(runtimes::ARROW, "python3") {
        Ok(python) => expect_links(&profile(scratch()?.command(python).args([
            "pooled.py",
            "arrow",
            "in-turn",
        ]))?),
        Err(why) => return skip(&why),
    }
    Ok(())
}

#[test]
fn so_does_an_executor_but_not_for_one_of_two_that_wait_together() -> Result {
    let _live = live!("/usr/bin/python3");
    let scratch = scratch()?;
    let run =
        |how| profile(scratch.command("/usr/bin/python3").args(["pooled.py", "executor", how]));
    expect_links(&run("in-turn")?);
    let shares = shares(&run("together")?);
    assert!(shares.iter().all(|&[_, wrong]| wrong < 0.15), "{shares:?}");
    Ok(())
}

#[test]
fn javas_executor_works_for_the_method_that_waits() -> Result {
    let _live = live!("java", "javac");
    let scratch = scratch()?;
    build(&scratch, "javac Pooled.java")?;
    expect_links(&profile(scratch.command("java").args(["-cp", ".", "Pooled"]))?);
    Ok(())
}

#[test]
fn libuv_works_for_the_javascript_function_that_asked() -> Result {
    let _live = live!("node");
    let flags = ["--perf-basic-prof", "--interpreted-frames-native-stack", "--no-turbo-inlining"];
    expect_links(&profile(scratch()?.command("node").args(flags).arg("pooled.js"))?);
    Ok(())
}
