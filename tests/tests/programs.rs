//! Programs in each language and of each kind of linking get whole stacks with readable names.

use ampd_tests::programs::build;
use ampd_tests::report::Context;
use ampd_tests::{Ampd, MIB, Process, Report, Result, Scratch, Trial, expect, live, locate};

fn with_data(script: &str) -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    build(&scratch, script)?;
    Ok(scratch)
}

/// Profiles the `./reader` that the script builds.
fn profile(script: &str) -> Result<Report> {
    let scratch = with_data(script)?;
    let mut run = Trial::new(scratch.command("./reader")).start(&[])?;
    run.workload.passes(4)?;
    Ok(run.finish()?.report)
}

/// Attaches to a reader that is already running.
fn attach_to(mut reader: Process) -> Result<Report> {
    let ampd = Ampd::attach(reader.id(), &[])?;
    reader.passes(4)?;
    Ok(ampd.stop()?.1)
}

/// The loop's stack is whole, and has frames with exactly these names in this order.
#[track_caller]
fn expect_frames(report: &Report, names: &[&str]) {
    let context = report.busiest_on("data");
    expect::whole_loop(context);
    expect_order(context, names);
}

#[track_caller]
fn expect_order(context: &Context, names: &[&str]) {
    let mut symbols = context.stack.iter().filter_map(|frame| frame.symbol.as_deref());
    for name in names {
        assert!(symbols.any(|symbol| symbol == *name), "no {name} in its place: {context}");
    }
}

#[track_caller]
fn expect_inlined_frame_and_line(report: &Report) {
    expect_frames(report, &["read_block", "scan_file", "main"]);
    let source = include_str!("../programs/reader.c");
    let line = source.lines().position(|line| line.contains("the line that reads")).unwrap() + 1;
    let stack = &report.busiest_on("data").stack;
    let frame = stack.iter().find(|frame| frame.symbol.as_deref() == Some("read_block")).unwrap();
    assert!(frame.file.as_ref().is_some_and(|file| file.ends_with("reader.c")), "{frame:?}");
    assert_eq!(frame.line, Some(line as u32), "{frame:?}");
}

#[test]
fn c_linked_in_each_way() -> Result {
    let _live = live!("cc");
    for linking in ["-pie -fPIE", "-no-pie", "-static", "-static-pie -fPIE", "-Wl,--build-id=none"]
    {
        println!("{linking}");
        let report = profile(&format!("cc -O2 {linking} -o reader $SOURCES/reader.c"))?;
        expect_frames(&report, &["scan_file", "main"]);
    }
    Ok(())
}

/// Debian's musl has no unwind tables, so a stack through it is a guess and must say so.
#[test]
fn c_on_musl_has_its_own_frames_in_a_stack_marked_partial() -> Result {
    let _live = live!("musl-gcc");
    for linking in ["-static", "-pie -fPIE"] {
        println!("{linking}");
        let report = profile(&format!("musl-gcc -O2 {linking} -o reader $SOURCES/reader.c"))?;
        let context = report.busiest_on("data");
        expect::pattern(context, "loop");
        expect_order(context, &["scan_file", "main"]);
        assert!(!context.stack_complete, "{context}");
    }
    Ok(())
}

#[test]
fn a_stripped_program_has_a_whole_stack_without_names() -> Result {
    let _live = live!("cc");
    let report = profile("cc -O2 -s -fomit-frame-pointer -o reader $SOURCES/reader.c")?;
    let context = report.busiest_on("data");
    expect::whole_loop(context);
    let own: Vec<_> = context.stack.iter().filter(|it| it.module.ends_with("/reader")).collect();
    assert_eq!(own.len(), 3, "scan_file, main and _start: {context}");
    assert!(own.iter().all(|frame| frame.symbol.is_none()), "{context}");
    Ok(())
}

#[test]
fn debug_information_gives_lines_and_inlined_frames() -> Result {
    let _live = live!("cc");
    expect_inlined_frame_and_line(&profile("cc -O2 -g -o reader $SOURCES/reader.c")?);
    Ok(())
}

#[test]
fn debug_information_is_found_in_a_separate_file() -> Result {
    let _live = live!("cc", "objcopy");
    expect_inlined_frame_and_line(&profile(
        "cc -O2 -g -o reader $SOURCES/reader.c
         objcopy --only-keep-debug --compress-debug-sections reader reader.debug
         objcopy --strip-all --add-gnu-debuglink=reader.debug reader",
    )?);
    Ok(())
}

#[test]
fn cpp_names_are_demangled() -> Result {
    let _live = live!("c++");
    let report = profile("c++ -O2 -o reader $SOURCES/reader.cpp")?;
    expect::whole_loop(report.through("storage::Table<char>::scan_file"));
    Ok(())
}

#[test]
fn rust_names_are_demangled() -> Result {
    let _live = live!();
    let scratch = with_data("")?;
    let report = Trial::new(scratch.workload("loop data --passes 4")).traced(&[])?.report;
    expect_frames(&report, &["workload::stack::caller_a"]);
    Ok(())
}

#[test]
fn a_key_survives_an_edit_and_a_rebuild_but_not_a_new_name() -> Result {
    let _live = live!("cc");
    let key = |script| anyhow::Ok(profile(script)?.busiest_on("data").key.clone());
    let first = key("cc -O0 -g -o reader $SOURCES/reader.c")?;
    assert_eq!(
        key("(echo 'int added;'; cat $SOURCES/reader.c) > edited.c; cc -O2 -g -o reader edited.c")?,
        first
    );
    assert_ne!(key("cc -O0 -g -Dscan_file=other -o reader $SOURCES/reader.c")?, first);
    Ok(())
}

#[test]
fn a_call_path_is_one_context_before_and_after_a_second_thread_starts() -> Result {
    let _live = live!("/usr/bin/python3");
    let scratch = with_data("")?;
    let script = "
import os, threading, time
for _ in range(4): os.pread(os.open('data', 0), 4 << 20, 0), threading.Thread(target=int).start(), time.sleep(0.05)";
    let mut python = scratch.command("/usr/bin/python3");
    python.args(["-c", script]);
    let report = Trial::new(python).traced(&["--observe"])?.report;
    assert_eq!(report.on("data").iter().filter(|it| it.references > 0).count(), 1, "{report}");
    Ok(())
}

#[test]
fn a_binary_that_was_deleted_or_replaced_keeps_its_own_names() -> Result {
    let _live = live!("cc");
    for change in
        ["rm reader", "cc -O0 -Dscan_file=impostor -o new $SOURCES/reader.c; mv new reader"]
    {
        let scratch = with_data("cc -O2 -o reader $SOURCES/reader.c")?;
        let mut reader = Process::spawn(&mut scratch.command("./reader"))?;
        reader.passes(1)?;
        build(&scratch, change)?;
        expect_frames(&attach_to(reader)?, &["scan_file", "main"]);
    }
    Ok(())
}

#[test]
fn python_has_its_native_frames() -> Result {
    let _live = live!("/usr/bin/python3");
    let scratch = with_data("")?;
    let script = locate::workspace().join("tests/programs/reader.py");
    let mut reader = Process::spawn(scratch.command("/usr/bin/python3").arg(script))?;
    reader.passes(1)?;
    expect_frames(&attach_to(reader)?, &["_PyEval_EvalFrameDefault", "Py_BytesMain"]);
    Ok(())
}
