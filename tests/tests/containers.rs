//! Targets in namespaces that ampd is outside of, and ampd inside one.

use std::fs;
use std::process::Command;

use ampd_tests::programs::build;
use ampd_tests::{
    Ampd, Cgroup, MIB, Node, PAGE, Process, Report, Result, Scratch, Trial, ampd, expect, live,
    run, wrap,
};

const DATA: u64 = 144 * MIB;

/// A reader with its own root, PID and mount namespaces. No path inside exists outside.
fn container(scratch: &Scratch) -> Result<Command> {
    build(
        scratch,
        "mkdir -p root/app root/old; cc -O2 -static -o root/app/reader $SOURCES/reader.c",
    )?;
    scratch.file("root/app/data", DATA)?;
    let enter = "mount --bind root root; cd root; pivot_root . old; cd /app; exec /app/reader";
    Ok(wrap(&["unshare", "--mount", "--pid", "--fork"], &scratch.shell(enter)))
}

#[track_caller]
fn expect_resolved_and_advised(report: &Report, reader: &mut Process) -> Result {
    let context = report.through("scan_file");
    expect::whole_loop(context);
    assert!(context.files[0].path.ends_with("/app/data"), "{context}");
    assert!(context.advice.pages_dropped > 0, "{context}");
    reader.passes(1).map(drop)
}

#[test]
fn a_container_that_is_already_running_is_traced_by_pid() -> Result {
    let _live = live!("cc", "unshare", "pivot_root");
    let scratch = Scratch::new()?;
    let cgroup = Cgroup::new(96 * MIB)?;
    let mut reader = Process::held(&container(&scratch)?, Some(&cgroup))?;
    reader.release()?;
    reader.passes(1)?;

    let ampd = Ampd::attach(reader.id(), &[])?;
    reader.passes(6)?;
    let (_, report) = ampd.stop()?;
    let members = cgroup.members()?;
    assert!(report.processes.iter().all(|it| members.contains(&it.pid)), "{:?}", report.processes);
    expect_resolved_and_advised(&report, &mut reader)
}

#[test]
fn a_container_that_starts_later_is_traced_by_an_ancestor_cgroup() -> Result {
    let _live = live!("cc", "unshare", "pivot_root");
    let scratch = Scratch::new()?;
    let service = Cgroup::new(96 * MIB)?;
    let ampd = Ampd::start(&["--cgroup", &service.path().to_string_lossy()])?;

    let cgroup = service.child()?;
    let mut reader = Process::held(&container(&scratch)?, Some(&cgroup))?;
    reader.release()?;
    reader.passes(6)?;
    expect_resolved_and_advised(&ampd.stop()?.1, &mut reader)
}

#[test]
fn a_running_process_that_is_moved_into_the_cgroup_is_traced() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let cgroup = Cgroup::unlimited()?;
    let ampd = Ampd::start(&["--cgroup", &cgroup.path().to_string_lossy(), "--exact"])?;
    let mut reader = Process::spawn(&mut scratch.workload("loop data --paced"))?;
    reader.passes(2)?;

    fs::write(cgroup.path().join("cgroup.procs"), reader.id().to_string())?;
    reader.passes(4)?;
    let (_, report) = ampd.stop()?;
    expect::whole_loop(report.busiest_on("data"));
    assert_eq!(report.references_to("data"), 4 * 1024, "{report}");
    Ok(())
}

#[test]
fn ampd_runs_inside_a_pid_namespace() -> Result {
    let _live = live!("unshare");
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let inside = ["unshare", "--pid", "--fork", "--mount-proc"];
    let mut limited = ampd();
    limited.args(["--memory-limit", "96M"]).current_dir(scratch.path());
    let reader = scratch.workload("loop data --via mmap --passes 6");
    let (_, report) = Ampd::spawn(wrap(&inside, &limited), Some(&reader))?.finish()?;

    expect::whole_loop(report.through("caller_a"));
    assert!(report.pages_dropped() > 0, "{report}");
    assert!(report.processes.iter().all(|process| process.pid < 100), "{:?}", report.processes);
    Ok(())
}

#[test]
fn inside_a_pid_namespace_a_pid_is_the_one_that_ampd_sees() -> Result {
    let _live = live!("unshare");
    let scratch = Scratch::new()?;
    scratch.file("data", 4 * MIB)?;
    let script = r#"exec 3<&0; $WORKLOAD loop data --paced <&3 & exec "$@" --pid $!"#;
    let mut shell = scratch.shell(script);
    shell.arg("sh").arg(ampd_tests::locate::ampd());
    let mut ampd =
        Ampd::spawn(wrap(&["unshare", "--pid", "--fork", "--mount-proc"], &shell), None)?;
    ampd.process.passes(4)?;

    let (_, report) = ampd.finish()?;
    expect::whole_loop(report.through("caller_a"));
    assert_eq!(Vec::from_iter(report.processes.iter().map(|process| process.pid)), [2]);
    Ok(())
}

/// Builds an image whose layer is also behind a link, as Docker's and Podman's are.
fn image(scratch: &Scratch, bytes: u64) -> Result {
    build(scratch, "mkdir -p layer/app links empty root; ln -s ../layer links/SHORT")?;
    build(scratch, "cc -O2 -static -o layer/app/reader $SOURCES/reader.c")?;
    scratch.file("layer/app/data", bytes).map(drop)
}

/// The reader in that image, with the layer given by this name.
fn from_image(scratch: &Scratch, layer: &str) -> Command {
    let enter = format!(
        "mount -t overlay -o lowerdir={layer}:$PWD/empty image root
        exec unshare --root=root --wd=/app /app/reader"
    );
    wrap(&["unshare", "--mount"], &scratch.shell(&enter))
}

#[test]
fn a_rule_on_a_path_in_an_image_holds_however_its_layer_is_named() -> Result {
    let _live = live!("cc", "unshare");
    let scratch = Scratch::new()?;
    image(&scratch, DATA)?;
    let rules = scratch.join("rules.toml").display().to_string();
    for (layer, path) in [
        ("$PWD/layer", "/app"),
        ("$PWD/links/SHORT", "/app"),
        ("links/SHORT", "/app"),
        ("$PWD/links/SHORT", "/elsewhere"),
    ] {
        fs::write(&rules, format!("[[rule]]\npath = '{path}'\npolicy = 'none'"))?;
        let trial = Trial::new(from_image(&scratch, layer)).limit(96 * MIB);
        let mut run = trial.start(&["--rules", &rules])?;
        run.workload.passes(6)?;
        let (_, report) = run.ampd.stop()?;
        assert_eq!(report.through("scan_file").files[0].path, "/app/data", "{layer}");
        assert_eq!(report.pages_dropped() == 0, path == "/app", "{layer}\n{report}");
    }
    Ok(())
}

#[test]
fn a_file_in_an_image_is_remembered_and_fetched() -> Result {
    let _live = live!("cc", "unshare");
    let (scratch, state) = (Scratch::new()?, tempfile::tempdir()?);
    image(&scratch, 16 * MIB)?;
    let file = state.path().join("remembered").display().to_string();
    let trial = Trial::new(from_image(&scratch, "$PWD/links/SHORT")).limit(256 * MIB);
    let mut first = trial.start(&["--remember", &file])?;
    first.workload.passes(2)?;
    first.finish()?;

    let mut second = trial.start(&["--remember", &file])?;
    second.ampd.snapshot_when("the file to be fetched", |report| {
        report.json["warm_start"]["pages_fetched"].as_u64() >= Some(15 * MIB / PAGE)
    })?;
    let missed = second.workload.passes(1)?;
    assert!(missed < 2 * MIB, "{missed} bytes were read");
    Ok(())
}

#[test]
fn a_pod_with_no_cgroup_of_its_own_takes_in_no_other() -> Result {
    let _live = live!("unshare");
    let node = Node::new()?;
    let runtime = node.cgroup.named_child("containerd.service")?;
    let start = |pod: &str, container: &str| {
        let id = String::from_iter((0..64).map(|_| fastrand::digit(16)));
        let cgroup = runtime.named_child(&format!("kubepods-pod12.slice:cri-containerd:{id}"))?;
        fs::write(
            node.scratch.join(format!("log/containers/{pod}_shop_{container}-{id}.log")),
            "",
        )?;
        node.scratch.file(format!("{pod}-{container}"), MIB)?;
        let mut reader = node.scratch.workload(&format!("loop {pod}-{container} --paced"));
        cgroup.admit(&mut reader)?;
        anyhow::Ok((Process::spawn(&mut reader)?, cgroup, id))
    };
    let mut containers = [start("ours", "main")?, start("other", "main")?];
    let ampd = Ampd::spawn(node.ampd(&["--exact", "--cgroup", "shop/ours"]), None)?;
    containers.iter_mut().try_for_each(|it| it.0.passes(1).map(drop))?;
    let (_, report) = ampd.stop()?;
    assert!(
        report.references_to("ours-main") > 0 && report.on("other-main").is_empty(),
        "{report}"
    );

    let sidecar = start("ours", "sidecar")?;
    let refused = run(&mut node.ampd(&["--cgroup", "shop/ours"]))?;
    expect::refusal(&refused, 1, &[&containers[0].2, &sidecar.2]);
    Ok(())
}
