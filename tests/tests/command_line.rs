//! How a live run starts and ends, and how it refuses bad input.

use std::fs;
use std::os::unix::process::ExitStatusExt;

use ampd_tests::mounts::Mount;
use ampd_tests::programs::{NOBODY, as_nobody, build};
use ampd_tests::{
    Ampd, Cgroup, MIB, Process, Report, Result, Scratch, Signal, Trial, ampd, expect, live, locate,
    run, wrap,
};

fn with_data() -> Result<Scratch> {
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    Ok(scratch)
}

#[test]
fn a_command_is_traced_from_its_start_and_summarised() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    let command = scratch.workload("loop data --passes 3");
    let (ampd, report) =
        Ampd::launch(&["--exact", "--report", "report.txt"], &command)?.finish()?;

    assert_eq!(report.references_to("data"), 3 * 1024, "{report}");
    assert_eq!(ampd.stdout, "");
    for text in [ampd.stderr, fs::read_to_string(scratch.join("report.txt"))?] {
        assert!(text.contains("loop") && text.contains("/data"), "{text}");
    }
    Ok(())
}

#[test]
fn a_command_keeps_its_input_output_and_status() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let mut ampd = Ampd::launch(&[], &scratch.shell("read -r line; echo \"got $line\"; exit 7"))?;
    ampd.process.send("this\n")?;
    let (ampd, _) = ampd.finish_with_any_status()?;
    assert_eq!((ampd.status.code(), &*ampd.stdout), (Some(7), "got this\n"));

    let (ampd, _) = Ampd::launch(&[], &scratch.shell("kill -KILL $$"))?.finish_with_any_status()?;
    assert!(ampd.status.code() == Some(128 + 9) || ampd.status.signal() == Some(9), "{ampd:?}");
    Ok(())
}

#[test]
fn a_command_runs_as_the_user_who_called_sudo() -> Result {
    let _live = live!();
    let mut sudo = ampd();
    let id = NOBODY.to_string();
    sudo.envs([("SUDO_UID", &*id), ("SUDO_GID", &id), ("SUDO_USER", "nobody")]).current_dir("/");
    let ampd = run(sudo.args(["--", "sh", "-c", "id -u; id -ru; id -G"]))?.succeeded()?;
    assert_eq!(ampd.stdout, format!("{id}\n{id}\n{id}\n"));
    Ok(())
}

#[test]
fn a_signal_ends_tracing_with_a_report_and_spares_the_target() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    for signal in [Signal::INT, Signal::TERM] {
        let mut run = Trial::new(scratch.workload("loop data --paced")).start(&[])?;
        run.workload.passes(4)?;
        run.ampd.process.signal(signal)?;
        expect::whole_loop(run.ampd.finish()?.1.busiest_on("data"));
        run.workload.passes(1)?;
    }
    Ok(())
}

#[test]
fn a_target_that_is_killed_still_gets_its_report() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    let mut run = Trial::new(scratch.workload("loop data --paced")).start(&["--exact"])?;
    run.workload.passes(4)?;
    run.workload.signal(Signal::KILL)?;
    let (_, report) = run.ampd.finish()?;
    assert_eq!(report.references_to("data"), 4 * 1024, "{report}");
    Ok(())
}

#[test]
fn several_pids_are_traced_with_their_descendants_to_the_last() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    scratch.file("other", 4 * MIB)?;
    // The child exists before ampd does, and reads only after its parent has gone.
    let orphaning = "exec 3<&0; $WORKLOAD loop data --paced <&3 & wait";
    let mut parent = Process::spawn(&mut scratch.shell(orphaning))?;
    parent.passes(1)?;
    let mut second = Process::held(&scratch.workload("loop other --passes 4"), None)?;
    let ampd = Ampd::start(&["--pid", &format!("{},{}", parent.id(), second.id())])?;

    second.release()?;
    second.wait()?.succeeded()?;
    parent.signal(Signal::KILL)?;
    ampd.snapshot_when("the second's loop", |report| !report.on("other").is_empty())?;
    parent.send("\n\n\n\n")?;
    parent.wait_for("the orphan", |it| it.stdout().lines().count() == 5)?;
    parent.wait()?;

    let (_, report) = ampd.finish()?;
    for file in ["data", "other"] {
        expect::near(file, report.references_to(file), 4 * 1024, 0.05, &report);
    }
    Ok(())
}

#[test]
fn pids_are_taken_as_pgrep_and_pidof_print_them() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let idle = || Process::spawn(&mut scratch.shell("read -r _"));
    let processes = [idle()?, idle()?];
    let [a, b] = processes.each_ref().map(|process| process.id().to_string());
    for arguments in [
        &["--pid", &format!("{a}\n{b}\n")][..],
        &["--pid", &format!("{a} {b}")],
        &["-p", &a, &b, &a],
        &["-p", &a, "-p", &format!("4194305, {b}")],
    ] {
        let (ampd, report) = Ampd::start(arguments)?.stop()?;
        assert_eq!(report.json["capture"]["target"], format!("pid {a},{b}"));
        assert_eq!(
            ampd.stderr.contains("no such process: 4194305"),
            arguments[2..].contains(&"-p")
        );
    }
    Ok(())
}

#[test]
fn an_empty_list_of_pids_is_bad_usage() -> Result {
    for arguments in [&["--pid"][..], &["--pid", ""], &["-p", "--observe"], &["--pid", ",\n"]] {
        expect::refusal(&run(ampd().args(arguments))?, 2, &["--pid", "empty", "pgrep"]);
    }
    Ok(())
}

#[test]
fn a_cgroup_is_found_by_its_unit_or_by_its_line() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let slice = Cgroup::unlimited()?;
    let stem = format!("ampd-test-{}", std::process::id());
    let (name, unit) = (format!("{stem}@main"), format!("{stem}@main.service"));
    let service = slice.named_child(&unit)?;
    let nested_namesake = service.named_child(&unit)?;
    let member = Process::held(&scratch.shell("true"), Some(&nested_namesake))?;
    let lines = fs::read_to_string(format!("/proc/{}/cgroup", member.id()))?;
    let lines = lines.replace(&format!("{unit}/{unit}"), &unit);
    let line = lines.lines().find(|line| line.ends_with(&unit)).unwrap();
    for spelling in [&name, &unit, line, &lines] {
        let (_, report) = Ampd::start(&["--cgroup", spelling])?.stop()?;
        assert_eq!(
            report.json["capture"]["target"],
            format!("cgroup {}", service.path().display())
        );
        assert_eq!(Vec::from_iter(report.processes.iter().map(|it| it.pid)), [member.id()]);
    }
    expect::refusal(&run(ampd().args(["--cgroup", &stem]))?, 1, &["instances", &unit]);
    let other_slice = Cgroup::unlimited()?;
    let _twin = other_slice.named_child(&unit)?;
    expect::refusal(&run(ampd().args(["--cgroup", &name]))?, 1, &["several", &unit]);
    Ok(())
}

#[test]
fn a_target_without_its_flag_gets_the_line_that_was_meant() -> Result {
    for (arguments, hint) in [
        (&["ls", "-l"][..], "ampd -- ls -l"),
        (&["--observe", "sh", "-c", "echo it's"], r"ampd --observe -- sh -c 'echo it'\''s'"),
        (&["--duration", "5", "./absent", "5"], "ampd --duration 5 -- ./absent 5"),
        (&["4242"], "ampd --pid 4242"),
        (&["--observe", "4242", "4243", "--plain"], "ampd --observe --pid 4242 4243 --plain"),
        (&["fixtures/released/capture.ampd"], "ampd report fixtures/released/capture.ampd"),
    ] {
        let refused = run(ampd().args(arguments).current_dir(env!("CARGO_MANIFEST_DIR")))?;
        expect::refusal(&refused, 2, &[hint]);
    }
    let misspelt = run(ampd().args(["simulat", "trace"]))?;
    assert!(misspelt.stderr.contains("'simulate'"), "{misspelt:?}");
    Ok(())
}

#[test]
fn a_duration_ends_tracing_and_not_the_target() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    let mut run =
        Trial::new(scratch.workload("loop data --paced")).start(&["--duration", "300ms"])?;
    run.ampd.finish()?;
    run.workload.passes(1)?;

    let command = scratch.shell("read -r _; exit 3");
    let mut ampd = Ampd::launch(&["--duration", "300ms", "--report", "early.json"], &command)?;
    ampd.process.wait_for("the report", |_| scratch.join("early.json").exists())?;
    assert!(!ampd.process.has_exited()?, "ampd did not wait for its command");
    ampd.process.send("\n")?;
    assert_eq!(ampd.finish_with_any_status()?.0.status.code(), Some(3));
    Ok(())
}

#[test]
fn a_report_is_replaced_whole_and_never_written_in_place() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    fs::write(scratch.join("report.json"), "old")?;
    fs::hard_link(scratch.join("report.json"), scratch.join("witness"))?;
    Ampd::launch(&["--report", "report.json"], &scratch.workload("loop data"))?.finish()?;

    Report::read(&scratch.join("report.json"))?;
    assert_eq!(fs::read_to_string(scratch.join("witness"))?, "old");
    assert_eq!(fs::read_dir(scratch.path())?.count(), 3, "a temporary file was left");
    Ok(())
}

#[test]
fn a_closed_standard_error_costs_nothing() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    let (reader, writer) = std::io::pipe()?;
    drop(reader);
    let mut command = ampd();
    command.args(["--report", "report.json", "--"]).arg(locate::workload());
    command.args(["loop", "data", "--passes", "4"]).current_dir(scratch.path()).stderr(writer);
    assert!(command.status()?.success());
    expect::whole_loop(Report::read(&scratch.join("report.json"))?.busiest_on("data"));
    Ok(())
}

#[test]
fn a_target_that_does_not_exist_is_refused() -> Result {
    let _live = live!();
    expect::refusal(&run(ampd().args(["--pid", "4194305"]))?, 1, &["4194305"]);
    expect::refusal(&run(ampd().args(["--cgroup", "/no/such/group"]))?, 1, &["/no/such/group"]);
    expect::refusal(&run(ampd().args(["--cgroup", "/etc"]))?, 1, &["/etc", "cgroup"]);
    expect::refusal(&run(ampd().args(["--", "no-such-program"]))?, 1, &["no-such-program"]);
    Ok(())
}

#[test]
fn nonsense_values_are_bad_usage() -> Result {
    for (flag, value) in [
        ("--memory-limit", "lots"),
        ("--memory-limit", "99999999999999999999G"),
        ("--duration", "soon"),
        ("--cpu-budget", "NaN"),
        ("--record-limit", "1X"),
        ("--record-limit", "100"),
    ] {
        expect::refusal(&run(ampd().args([flag, value, "--", "true"]))?, 2, &[flag, value]);
    }
    expect::refusal(&run(ampd().args(["--pid", "me"]))?, 2, &["--pid", "me"]);
    assert_eq!(run(&mut ampd())?.status.code(), Some(2));
    Ok(())
}

#[test]
fn a_bad_output_path_is_refused_before_the_command_runs() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    fs::create_dir(scratch.join("directory.json"))?;
    for (flag, path) in [
        ("--report", "missing/report.json"),
        ("--report", "directory.json"),
        ("--report", "/proc/report.json"),
        ("--record", "missing/recording"),
    ] {
        let refused =
            run(ampd().args([flag, path, "--", "touch", "ran"]).current_dir(scratch.path()))?;
        expect::refusal(&refused, 1, &[path]);
        assert!(!scratch.join("ran").exists());
    }
    Ok(())
}

#[test]
fn a_run_that_does_not_start_leaves_earlier_outputs_alone() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let setup = "echo old | tee recording report.json; echo '#!/absent' > script; chmod +x script";
    run(&mut scratch.shell(setup))?.succeeded()?;
    for rest in [
        "--record-limit 100 -- true",
        "--memory-limit 100 -- true",
        "--rules absent -- true",
        "--metrics nonsense -- true",
        "--dashboard -- true",
        "--pid 4194305",
        "-- absent",
        "-- ./script",
    ] {
        let mut command = ampd();
        command.args(["--record", "recording", "-o", "report.json"]).args(rest.split(' '));
        assert!(!run(command.current_dir(scratch.path()))?.status.success(), "{rest}");
        for name in ["recording", "report.json"] {
            assert!(fs::read(scratch.join(name))? == b"old\n", "{rest} replaced {name}");
        }
        assert_eq!(fs::read_dir(scratch.path())?.count(), 3, "{rest} left a temporary file");
    }
    Ok(())
}

#[test]
fn of_a_command_line_only_the_program_and_its_files_are_kept() -> Result {
    let _live = live!();
    let scratch = with_data()?;
    let mut command = scratch.shell("cksum data");
    command.args(["--password", "hunter2", "data"]);
    let flags = ["--record", "recording", "-o", "r.html", "-o", "r.txt"];
    let (ended, report) = Ampd::launch(&flags, &command)?.finish()?;
    assert_eq!(report.json["capture"]["target"], "sh data");
    let recorded = run(ampd().arg("report").arg(scratch.join("recording")))?.succeeded()?;
    assert!(recorded.stdout.contains("sh data"), "{}", recorded.stdout);
    let [html, text] = ["r.html", "r.txt"].map(|name| fs::read_to_string(scratch.join(name)));
    for output in [ended.stderr, report.json.to_string(), recorded.stdout, html?, text?] {
        assert!(!output.contains("hunter2"), "{output}");
    }
    Ok(())
}

#[test]
fn without_privileges_it_says_to_use_sudo() -> Result {
    let _live = live!("setpriv");
    let scratch = Scratch::new()?;
    fs::copy(locate::ampd(), scratch.join("ampd"))?;
    let refused = run(&mut as_nobody(&scratch.shell("exec env -u SUDO_UID ./ampd -- true")))?;
    expect::refusal(&refused, 1, &["sudo"]);
    Ok(())
}

#[test]
fn without_btf_it_names_the_kernel_option() -> Result {
    let _live = live!("mount");
    let _hidden = Mount::tmpfs("/sys/kernel/btf", MIB)?;
    expect::refusal(&run(ampd().args(["--", "true"]))?, 1, &["CONFIG_DEBUG_INFO_BTF"]);
    Ok(())
}

#[test]
fn a_refused_probe_is_reported_and_the_command_does_not_run() -> Result {
    let _live = live!("cc");
    let scratch = Scratch::new()?;
    build(&scratch, "cc -o refuse $SOURCES/refuse_probes.c")?;
    let mut traced = ampd();
    traced.args(["--", "touch", "ran"]).current_dir(scratch.path());
    expect::refusal(&run(&mut wrap(&["./refuse"], &traced))?, 1, &["probe"]);
    assert!(!scratch.join("ran").exists());
    Ok(())
}
