//! Many cgroups under one target: each has its own name, verdicts, findings and advice.

use ampd_tests::report::cache_finding;
use ampd_tests::{
    Ampd, Cgroup, MIB, Node, PAGE, Process, Report, Result, Scratch, Trial, ampd, expect, live, run,
};
use serde_json::Value;

const DATA: u64 = 96 * MIB;
const LIMIT: u64 = 72 * MIB;

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no count"))
}

#[test]
fn the_same_code_is_a_finding_only_in_the_container_where_it_does_not_fit() -> Result {
    let _live = live!("unshare");
    let node = Node::new()?;
    let ampd = node.trace(&["--observe", "--record", "run.ampd"])?;
    let (tight, roomy) =
        (node.container("db-0_shop_main", LIMIT)?, node.container("db-1_shop_main", 2 * DATA)?);
    let mut readers = [node.start(&tight, "first", DATA)?, node.start(&roomy, "second", DATA)?];
    for _ in 0..5 {
        readers.iter_mut().try_for_each(|reader| reader.passes(1).map(drop))?;
    }
    let (finished, report) = ampd.stop()?;

    let (first, second) = (&report.json["cgroups"][0], report.cgroup("shop/db-1/main"));
    assert_eq!(
        ["namespace", "pod", "container", "container_id"].map(|key| &first[key]),
        ["shop", "db-0", "main", &tight.id],
        "{first:#}"
    );
    assert_eq!([&first["limit_bytes"], &second["limit_bytes"]], [LIMIT, 2 * DATA]);
    for (row, reader) in [first, second].into_iter().zip(&readers) {
        expect::near(
            "pages read",
            number(&row["pages_read"]),
            reader.bytes_read()? / PAGE,
            0.02,
            &report,
        );
        expect::near(
            "memory needed",
            number(&row["memory_to_end_rereading_bytes"]),
            DATA,
            0.15,
            &report,
        );
    }
    assert_eq!(first["contexts"][0]["id"], second["contexts"][0]["id"]);
    assert!(
        cache_finding(first)["kind"] == "loop" && cache_finding(second).is_null(),
        "{first:#}{second:#}"
    );
    assert_eq!(cache_finding(&report.json)["cgroup"], first["path"]);
    assert!(finished.stdout.contains("In shop/db-0/main, "), "{}", finished.stdout);

    run(&mut node.ampd(&["report", "run.ampd", "--all-stacks", "--report", "again.json"]))?
        .succeeded()?;
    assert_eq!(
        Report::read(&node.scratch.join("again.json"))?.json["cgroups"],
        report.json["cgroups"]
    );
    Ok(())
}

#[test]
fn twenty_containers_are_advised_at_once_but_not_the_one_that_a_rule_excludes() -> Result {
    let _live = live!("unshare");
    let node = Node::new()?;
    std::fs::write(node.scratch.join("rules"), "[[rule]]\npod = 'db-0'\npolicy = 'none'")?;
    let ampd = node.trace(&["--rules", "rules"])?;
    let containers = (0..21).map(|it| node.container(&format!("db-{it}_shop_main"), LIMIT));
    let containers: Vec<_> = containers.collect::<Result<_>>()?;
    let readers = containers.iter().map(|it| node.start(it, &it.id, DATA));
    let mut readers: Vec<Process> = readers.collect::<Result<_>>()?;
    let mut round = || readers.iter_mut().map(|it| it.passes(1)).collect::<Result<Vec<_>>>();
    (0..4).try_for_each(|_| round().map(drop))?;
    let read = round()?;
    let (_, report) = ampd.stop()?;

    assert!(read[1..].iter().all(|&it| it < DATA * 6 / 10), "{read:?}");
    let saved = |pod: usize| &report.cgroup(&format!("/db-{pod}/main"))["estimated_pages_saved"];
    assert!(
        saved(0) == 0 && (1..21).all(|pod| saved(pod).as_i64() > Some(0)),
        "{:#}",
        report.json["cgroups"]
    );
    Ok(())
}

#[test]
fn a_container_is_found_by_its_id_and_a_pod_by_its_name() -> Result {
    let _live = live!("unshare");
    let node = Node::new()?;
    let (ours, other) =
        (node.container("db_shop_main", LIMIT)?, node.container("db_test_main", LIMIT)?);
    let mut readers = [node.start(&ours, "ours", MIB)?, node.start(&other, "other", MIB)?];
    for name in ["shop/db", &ours.id[..12], &format!("containerd://{}", ours.id)] {
        let ampd = Ampd::spawn(node.ampd(&["--exact", "--cgroup", name]), None)?;
        readers.iter_mut().try_for_each(|reader| reader.passes(1).map(drop))?;
        let (_, report) = ampd.stop()?;
        assert!(
            report.references_to("ours") > 0 && report.on("other").is_empty(),
            "{name}: {report}"
        );
    }
    expect::refusal(&run(&mut node.ampd(&["--cgroup", "db"]))?, 1, &["shop/db", "test/db"]);
    Ok(())
}

#[test]
fn cgroups_that_come_and_go_with_no_kubelet_have_plain_paths_that_add_up() -> Result {
    let _live = live!();
    let (scratch, top) = (Scratch::new()?, Cgroup::unlimited()?);
    scratch.file("data", MIB)?;
    let ampd = Ampd::start(&["--cgroup", &top.path().to_string_lossy()])?;
    let stays = top.named_child("a\x1b[2J\"<b>.service")?;
    for round in 0..150 {
        let brief = top.named_child(&format!("docker-{round:064x}.scope"))?;
        for (cgroup, job) in [(&brief, "loop data"), (&stays, "loop data --passes 2")] {
            let mut reader = scratch.workload(job);
            cgroup.admit(&mut reader)?;
            run(&mut reader)?.succeeded()?;
        }
    }
    let (finished, report) = ampd.stop()?;

    let rows = report.json["cgroups"].as_array().expect("a list");
    let rest = &report.json["left_out"]["cgroups"];
    assert_eq!(rows.len() as u64 + number(&rest["rows"]), 151);
    assert!(rows.len() <= 65 && rows.iter().all(|row| row["pod"].is_null()));
    let listed: u64 = rows.iter().map(|row| number(&row["references"])).sum();
    assert_eq!(listed + number(&rest["references"]), report.totals.references);
    let service = report.cgroup("<b>.service");
    assert!(
        service["unit"] == "a\x1b[2J\"<b>.service" && service["removed"] == false,
        "{service:#}"
    );
    assert!(number(&service["references"]) >= 150 * 2 * MIB / PAGE * 9 / 10, "{service:#}");
    assert!(!(finished.stdout + &finished.stderr).contains('\x1b'));
    Ok(())
}

#[test]
fn threads_of_one_process_count_in_their_own_cgroups() -> Result {
    let _live = live!("python3");
    let (scratch, top) = (Scratch::new()?, Cgroup::unlimited()?);
    let ([small, large], door) = top.for_threads(["small", "large"])?;
    scratch.file("data", MIB)?;
    let code = "import os, sys, threading
def work(door, blocks):
    with open(door, 'w') as file: file.write(str(threading.get_native_id()))
    for _ in range(2000):
        turns.wait()
        os.pread(data, blocks << 12, 0), os.pread(data, 4096, 255 << 12)
turns, data = threading.Barrier(2), os.open('data', 0)
for door, blocks in zip(sys.argv[1:], [9, 29]): threading.Thread(target=work, args=(door, blocks)).start()";
    let mut python = scratch.command("python3");
    python.args(["-c", code]).args([&small, &large].map(|it| it.path().join(door)));
    top.admit(&mut python)?;
    let by_cgroup = Ampd::start(&["--exact", "--cgroup", &top.path().to_string_lossy()])?;
    let by_process = Trial::new(python).traced(&["--exact"])?.report;

    for report in [by_cgroup.stop()?.1, by_process] {
        for (name, pages) in [("small", 10), ("large", 30)] {
            let references = number(&report.cgroup(name)["references"]);
            expect::near(name, references, 2000 * pages, 0.02, &report);
        }
    }
    Ok(())
}

#[test]
fn all_takes_no_other_target_and_nothing_that_is_for_one_program() -> Result {
    // Each has another mistake, so that nothing is traced even if a conflict goes unnoticed.
    for flags in [
        &["--pid", "0"][..],
        &["--advise", "--observe", "--rules", "/none"],
        &["--tune-readahead", "--rules", "/none"],
    ] {
        let refusal = run(ampd().arg("--all").args(flags))?;
        assert!(
            refusal.status.code() == Some(2) && refusal.stderr.contains("cannot be used with"),
            "{refusal:?}"
        );
    }
    Ok(())
}
