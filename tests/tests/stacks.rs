//! Stacks that are easy to confuse or hard to unwind.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use ampd_tests::programs::build;
use ampd_tests::{MIB, PAGE, Report, Result, Scratch, Trial, expect, live, run};

const PAGES: u64 = 2 * MIB / PAGE;

fn exact_profile(arguments: &str) -> Result<Report> {
    let scratch = Scratch::new()?;
    scratch.file("data", PAGES * PAGE)?;
    Ok(Trial::new(scratch.workload(arguments)).traced(&["--exact"])?.report)
}

#[test]
fn two_callers_with_the_same_ip_and_sp_get_their_own_contexts() -> Result {
    let _live = live!();
    // The pauses give the probe time to learn one caller's stack before the other arrives.
    let report =
        exact_profile("loop data --delay 500 then loop data --caller b --passes 2 --rounds 20")?;
    assert_eq!(report.on("data").len(), 2, "{report}");
    assert_eq!(report.through("caller_a").references, 20 * PAGES, "{report}");
    assert_eq!(report.through("caller_b").references, 40 * PAGES, "{report}");
    Ok(())
}

/// The reader makes `PAGES` reads of `data` in each pass.
fn expect_stack_is_learnt(reader: Command) -> Result {
    let mut run = Trial::new(reader).start(&["--exact"])?;
    run.workload.passes(1)?;
    let first = run.ampd.snapshot_when("the stack", |report| !report.on("data").is_empty())?;
    run.workload.passes(40)?;
    let last = run.finish()?.report;

    let count = |report: &Report, name: &str| report.json["health"][name].as_u64().unwrap();
    let unwound = count(&last, "stacks_unwound") - count(&first, "stacks_unwound");
    assert!(unwound <= 2 * PAGES, "{unwound} more stacks were unwound");
    assert!(count(&last, "stacks_recognised") >= 30 * PAGES, "{}", last.json["health"]);
    Ok(())
}

#[test]
fn a_known_stack_is_recognised_without_being_unwound_again() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", PAGES * PAGE)?;
    expect_stack_is_learnt(scratch.workload("uniform data --paced"))
}

#[test]
fn a_stack_is_recognised_across_a_page_that_is_not_in_memory() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    scratch.file("data", PAGES * PAGE)?;
    build(&scratch, "cc -O2 -o reader $SOURCES/idle_buffer.c")?;
    expect_stack_is_learnt(scratch.command("./reader"))
}

#[test]
fn a_miss_and_its_read_share_one_look_at_the_stack() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 64 * MIB)?;
    let report = Trial::new(scratch.workload("uniform data")).traced(&["--exact"])?.report;

    let recognised = report.json["health"]["stacks_recognised"].as_u64().unwrap();
    assert!(report.totals.pages_read > 0 && recognised > 0, "{report}");
    assert!(recognised <= report.totals.references, "{recognised} were recognised\n{report}");
    Ok(())
}

#[test]
fn many_threads_share_a_context() -> Result {
    let _live = live!();
    let threads = ["loop data --passes 2 --caller b --delay 100"; 200].join(" and ");
    let report = exact_profile(&format!("loop data and {threads}"))?;
    let shared = report.through("caller_b");
    assert!(shared.stack_complete, "{report}");
    assert_eq!(shared.references, 200 * 2 * PAGES, "{report}");
    Ok(())
}

#[test]
fn recursion_of_any_depth_folds_into_one_context() -> Result {
    let _live = live!();
    let jobs = [3, 10, 40, 150].map(|depth| format!("loop data --depth {depth}"));
    let report = exact_profile(&jobs.join(" then "))?;
    let context = report.through("recurse");
    expect::whole_loop(context);
    assert_eq!(context.references, 4 * PAGES, "{report}");
    assert!(context.calls("caller_a") && context.stack.len() < 60, "{context}");
    Ok(())
}

#[test]
fn callers_are_told_apart_beyond_a_large_frame() -> Result {
    let _live = live!();
    let job = "loop data --large-frames 1 --delay 200";
    let report = exact_profile(&format!("{job} then {job} --caller b --rounds 4"))?;
    for caller in ["caller_a", "caller_b"] {
        expect::whole_loop(report.through(caller));
        assert_eq!(report.through(caller).references, 4 * PAGES, "{report}");
    }
    Ok(())
}

#[test]
fn a_stack_too_long_to_copy_is_marked_and_still_counted() -> Result {
    let _live = live!();
    for shape in ["--large-frames 128", "--depth 20000"] {
        let report = exact_profile(&format!("loop data --passes 4 {shape}"))?;
        expect::pattern(report.busiest_on("data"), "loop");
        assert_eq!(report.references_to("data"), 4 * PAGES, "{report}");
        for context in report.on("data") {
            assert_eq!(context.stack_complete, context.calls("caller_a"), "{context}");
        }
    }
    Ok(())
}

#[test]
fn hundreds_of_stacks_stay_distinct() -> Result {
    let _live = live!();
    let report = exact_profile("loop data --block 4K --passes 16 --stacks 256 --delay 20")?;
    let contexts = report.on("data");
    assert_eq!(contexts.len(), 256, "{report}");
    assert!(contexts.iter().all(|context| context.stack_complete), "{report}");
    Ok(())
}

#[test]
fn a_library_loaded_where_another_was_gets_its_own_context() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    build(
        &scratch,
        "cc -O2 -o host $SOURCES/plugin_host.c -ldl
         cc -O2 -shared -fPIC -Wl,--build-id=uuid -DNAME=scan_one -o one.so $SOURCES/plugin.c
         cc -O2 -shared -fPIC -Wl,--build-id=uuid -DNAME=scan_two -o two.so $SOURCES/plugin.c",
    )?;
    scratch.file("first", 64 * MIB)?;
    scratch.file("second", 8 * MIB)?;
    let host = scratch.shell("exec ./host ./one.so first ./two.so second ./one.so first");
    let run = Trial::new(host).traced(&["--exact"])?;

    let addresses: BTreeSet<_> = run.workload.stdout.lines().collect();
    assert_eq!(addresses.len(), 1, "the libraries did not share an address");
    for (function, file, bytes) in
        [("scan_one", "first", 512 * MIB), ("scan_two", "second", 32 * MIB)]
    {
        let context = run.report.through(function);
        expect::whole_loop(context);
        assert_eq!((context.references, context.files.len()), (bytes / PAGE, 1), "{}", run.report);
        assert!(context.uses(file), "{context}");
    }
    Ok(())
}

#[test]
fn a_program_that_replaces_another_at_the_same_address_gets_its_own_context() -> Result {
    let _live = live!("cc", "setarch");
    let scratch = Scratch::new()?;
    build(
        &scratch,
        "cc -O2 -no-pie -Wl,--build-id=uuid -o one -Dscan_file=scan_one $SOURCES/reader.c
         cc -O2 -no-pie -Wl,--build-id=uuid -o two -Dscan_file=scan_two $SOURCES/reader.c
         printf '\\n\\n\\n\\n' >passes",
    )?;
    scratch.file("data", PAGES * PAGE)?;
    let script = "for name in one two one two; do setarch -R ./$name <passes; done";
    let report = Trial::new(scratch.shell(script)).traced(&["--exact"])?.report;
    for function in ["scan_one", "scan_two"] {
        expect::whole_loop(report.through(function));
        assert_eq!(report.through(function).references, 8 * PAGES, "{report}");
    }
    Ok(())
}

#[test]
fn processes_that_are_gone_in_a_moment_have_whole_stacks() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 32 * PAGE)?;
    let report = Trial::new(scratch.dd_loop("data", 200)).traced(&["--exact"])?.report;
    expect::whole_loop(report.busiest_on("data"));
    assert_eq!(report.busiest_on("data").references, 200 * 32, "{report}");
    Ok(())
}

#[test]
fn a_malformed_binary_costs_only_its_own_stack() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    scratch.file("data", PAGES * PAGE)?;
    scratch.file("other", PAGES * PAGE)?;
    build(&scratch, "cc -O2 -g -o reader $SOURCES/reader.c; printf '\\n\\n\\n\\n' >passes")?;
    let sound = fs::read(scratch.join("reader"))?;

    // The kernel needs none of these parts to run the program.
    let mut damaged = Vec::new();
    let mut random = fastrand::Rng::with_seed(0);
    for name in [".eh_frame", ".eh_frame_hdr", ".symtab", ".debug_info", ".note.gnu.build-id"] {
        let part = section(&sound, name);
        let [mut filled, mut peppered] = [sound.clone(), sound.clone()];
        filled[part.clone()].fill(0xff);
        (0..part.len() / 8).for_each(|_| peppered[random.usize(part.clone())] = random.u8(..));
        damaged.extend([filled, peppered]);
    }
    let mut no_sections = sound.clone();
    no_sections[0x28..0x30].fill(0x7f);
    damaged.push(no_sections);

    for (number, bytes) in damaged.iter().enumerate() {
        fs::write(scratch.join(format!("damaged-{number}")), bytes)?;
    }
    let script = "chmod +x damaged-*; for name in damaged-*; do ./$name <passes; done
                  $WORKLOAD loop other --passes 4";
    let report = Trial::new(scratch.shell(script)).traced(&["--exact"])?.report;
    assert_eq!(report.references_to("data"), damaged.len() as u64 * 4 * PAGES, "{report}");
    expect::whole_loop(report.busiest_on("other"));
    Ok(())
}

#[test]
fn a_stack_without_unwind_tables_or_frame_pointers_is_marked() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    scratch.file("data", PAGES * PAGE)?;
    build(
        &scratch,
        "cc -O2 -fomit-frame-pointer -fno-asynchronous-unwind-tables -o reader $SOURCES/reader.c",
    )?;
    let mut run = Trial::new(scratch.command("./reader")).start(&[])?;
    run.workload.passes(4)?;
    let report = run.finish()?.report;
    let context = report.busiest_on("data");
    expect::pattern(context, "loop");
    assert!(!context.stack_complete, "{context}");
    Ok(())
}

/// Where a section lies in a sound 64-bit ELF file.
fn section(elf: &[u8], name: &str) -> std::ops::Range<usize> {
    let field = |at: usize, size: usize| {
        elf[at..at + size].iter().rev().fold(0, |value, &byte| value << 8 | usize::from(byte))
    };
    let header = |index: usize| field(0x28, 8) + index * 64;
    let names = field(header(field(0x3e, 2)) + 24, 8);
    let is_named =
        |&at: &usize| elf[names + field(at, 4)..].starts_with(format!("{name}\0").as_bytes());
    let at = (0..field(0x3c, 2)).map(header).find(is_named).expect("the section exists");
    field(at + 24, 8)..field(at + 24, 8) + field(at + 32, 8)
}

#[test]
fn a_binary_and_a_file_with_other_links_keep_the_names_that_the_target_used() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    run(&mut scratch.shell("cp /bin/cat reader; ln reader reader-link; ln data data-link"))?
        .succeeded()?;
    let report = Trial::new(scratch.shell("./reader data >/dev/null")).traced(&["--exact"])?.report;
    let stack = &report.busiest_on("data").stack;
    assert!(stack.iter().any(|frame| frame.module.ends_with("/reader")), "{report}");
    Ok(())
}

#[test]
fn the_children_of_one_parent_share_their_known_stacks() -> Result {
    let _live = live!("python3");
    let scratch = Scratch::new()?;
    scratch.file("data", MIB)?;
    let code = "import os, sys
data = os.open('data', 0)
for line in sys.stdin:
    if os.fork() == 0:
        for page in range(0, 40, 2): os.pread(data, 4096, page << 12)
        os._exit(0)
    os.wait(), print('pass', flush=True)";
    let mut python = scratch.command("python3");
    python.args(["-c", code]);
    let mut run = Trial::new(python).warm().start(&["--exact"])?;
    let mut unwound_after = |children: usize| -> Result<u64> {
        run.workload.passes(children)?;
        Ok(run.ampd.snapshot()?.json["health"]["stacks_unwound"].as_u64().unwrap_or(0))
    };
    // Each snapshot waits until the stacks so far have been learnt.
    unwound_after(2)?;
    unwound_after(2)?;
    let learnt = unwound_after(2)?;
    let later = unwound_after(50)? - learnt;
    assert!(learnt > 0 && later < 50, "{later} more stacks were unwound");
    assert!(run.finish()?.report.references_to("data") >= 56 * 20);
    Ok(())
}

#[test]
fn a_programs_faults_on_its_own_pages_have_a_stack_only_if_they_miss() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    // Backwards, so that no readahead gets to the middle first.
    let source = "const char table[32 << 20] = {1};
        int main(void) { for (int at = sizeof table - 1; at > 0; at -= 256 << 10) *(volatile char *)&table[at]; }";
    fs::write(scratch.join("main.c"), source)?;
    build(&scratch, "cc -O1 -o program main.c")?;

    let cached = Trial::new(scratch.command("./program")).warm().traced(&["--exact"])?.report;
    assert_eq!(cached.busiest_on("program").label, "cached programs and libraries", "{cached}");
    assert!(cached.references_to("program") >= 32, "{cached}");
    assert!(!cached.contexts.iter().any(|it| it.label.starts_with("main")), "{cached}");

    let cold = Trial::new(scratch.command("./program")).cold(scratch.join("program"));
    let cold = cold.traced(&["--exact"])?.report;
    let stackless = cold.contexts.iter().filter(|it| it.label.starts_with("cached programs"));
    assert_eq!(stackless.map(|it| it.pages_read).sum::<u64>(), 0, "{cold}");
    assert!(cold.totals.pages_read > 0, "{cold}");
    let mut in_main = cold.contexts.iter().filter(|it| it.label.starts_with("main"));
    assert!(in_main.any(|it| it.references > 0 && it.pages_read > 0), "{cold}");
    Ok(())
}
