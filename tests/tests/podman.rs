//! Real Podman containers, in a guest: `cargo xtask vm-test --test podman --package podman,crun`.

use std::path::Path;

use ampd_tests::{Ampd, MIB, Process, Report, Result, Scratch, evict, live, requirements, run};

const PODMAN: &str = "podman --cgroup-manager=cgroupfs --events-backend=none --runtime=crun";
/// A line of input may say what becomes of the data.
const READER: &str = r#"exec 3<&0; echo ready
    while read line; do eval "/busybox dd if=$0 bs=64k ${line:-of=/dev/null}"; echo pass; done"#;

/// Starts a new container that reads `file`, cold, and has ampd watch it by its ID during `watch`.
fn trace(
    scratch: &Scratch,
    file: &str,
    flags: &[&str],
    watch: impl FnOnce(&mut Process, &Ampd) -> Result,
) -> Result<Report> {
    let mut container = Process::spawn(&mut scratch.shell(&format!(
        "exec {PODMAN} run --rm -i --name=shop --network=none --memory=32m shop /busybox sh -c '{READER}' {file}"
    )))?;
    container.wait_for("the container", |it| it.stdout().contains("ready"))?;
    let inspect = format!("{PODMAN} inspect --format '{{{{.Id}}}} {{{{.State.Pid}}}}' shop");
    let answer = run(&mut scratch.shell(&inspect))?.succeeded()?.stdout;
    let (id, pid) = answer.trim().split_once(' ').expect("it has two fields");
    evict(Path::new(&format!("/proc/{pid}/root{file}")))?;
    let ampd = Ampd::start(&[&["--cgroup", &id[..12]], flags].concat())?;
    watch(&mut container, &ampd)?;
    let report = ampd.stop()?.1;
    container.wait()?.succeeded().map(|_| report)
}

#[test]
#[ignore = "takes over the whole machine"]
fn paths_advice_rules_and_remembering_work_in_a_podman_container() -> Result {
    requirements::guest()?;
    let _live = live!("podman", "crun");
    let scratch = Scratch::new()?;
    let node = "mkdir -p /dev/shm /dev/pts; mount -t tmpfs shm /dev/shm; touch /etc/hosts /etc/resolv.conf";
    run(&mut scratch.shell(node))?.succeeded()?;
    run(&mut scratch.shell("mkdir -p image/srv; cp $(which busybox) image"))?.succeeded()?;
    scratch.file("image/srv/data", 48 * MIB)?;
    scratch.file("image/srv/index", 8 * MIB)?;
    run(&mut scratch.shell(&format!("tar -C image -c . | {PODMAN} import - shop")))?.succeeded()?;
    let passes = |count| move |container: &mut Process, _: &Ampd| container.passes(count).map(drop);

    let advised = trace(&scratch, "/srv/data", &[], |container, _| {
        // So brief a reader has ended before ampd looks at it.
        container.send("count=1 of=/dev/null\n")?;
        container.passes(6).map(drop)
    })?;
    assert_eq!(advised.busiest_on("data").files[0].path, "/srv/data");
    assert!(advised.pages_dropped() > 0, "{advised}");

    let (rules, remembered) = (scratch.join("rules.toml"), scratch.join("remembered"));
    std::fs::write(&rules, "[[rule]]\npath = '/srv/**'\npolicy = 'none'\n")?;
    let excluded = trace(&scratch, "/srv/data", &["--rules", &rules.to_string_lossy()], passes(6))?;
    assert!(excluded.pages_dropped() == 0 && excluded.references_to("data") > 0, "{excluded}");

    let remember = ["--remember", &remembered.to_string_lossy()];
    trace(&scratch, "/srv/index", &remember, passes(1))?;
    let has_fetched =
        |report: &Report| report.json["warm_start"]["pages_fetched"].as_u64() > Some(0);
    trace(&scratch, "/srv/index", &remember, |container, ampd| {
        // This one stops on a full pipe.
        container.send("| read more <&3\n")?;
        ampd.snapshot_when("a warm start", has_fetched).map(drop)
    })?;
    Ok(())
}
