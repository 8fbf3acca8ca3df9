//! `--metrics`, as Prometheus and its tools see it.

mod common;

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use ampd_tests::{
    Ampd, MIB, Node, PAGE, Process, Result, Scratch, ampd, live, locate, require, run, wait_until,
};
use anyhow::Context;
use common::{Prometheus, get};
use serde_json::Value;

const NAME: &str = "se\"cr\\et\n{}";
const SIZE: u64 = 8 * MIB;

/// A paced loop, and an ampd that serves its metrics at the address returned.
fn serve(scratch: &Scratch, flags: &[&str]) -> Result<(Process, Ampd, String)> {
    scratch.file(NAME, SIZE)?;
    let workload = Process::spawn(scratch.workload("loop --paced").arg(NAME))?;
    let ampd = Ampd::attach(workload.id(), &[&["--exact", "--metrics", "0"], flags].concat())?;
    let address = ampd.address()?;
    Ok((workload, ampd, address))
}

/// The metrics, once they show a loop.
fn scrape_loop(address: &str) -> Result<String> {
    let mut metrics = String::new();
    wait_until("a loop in the metrics", || {
        metrics = get(&format!("http://{address}/metrics"), &[])?;
        Ok(metrics.contains(r#"pattern="loop""#))
    })?;
    Ok(metrics)
}

#[test]
fn prometheus_scrapes_a_live_ampd_and_answers_a_query() -> Result {
    let _live = live!("prometheus");
    let scratch = Scratch::new()?;
    let (mut workload, _ampd, address) = serve(&scratch, &[])?;
    let prometheus = Prometheus::scraping(&scratch, &address)?;
    workload.passes(5)?;
    let query = r#"max(ampd_context_references_total * on (instance, context) ampd_context_info{pattern="loop"})"#;
    let mut answer = Value::Null;
    let waited = wait_until("the references of five passes", || {
        answer = prometheus.query(query)?;
        let value = answer[0]["value"][1].as_str();
        Ok(value.and_then(|value| value.parse().ok()) == Some(5 * SIZE / PAGE))
    });
    waited.with_context(|| answer.to_string())?;

    let documented =
        [include_str!("../../docs/metrics.md"), include_str!("../../docs/kubernetes.md")];
    let documented = documented.iter().flat_map(|page| page.split("```promql").skip(1));
    for query in documented.filter_map(|block| block.split("```").next()) {
        prometheus.query(query)?;
    }
    Ok(())
}

#[test]
fn promtool_accepts_the_metrics_and_paths_appear_only_on_request() -> Result {
    let _live = live!("promtool");
    for flags in [&[][..], &["--metrics-paths"]] {
        let scratch = Scratch::new()?;
        let (mut workload, _ampd, address) = serve(&scratch, flags)?;
        workload.passes(4)?;
        let metrics = scrape_loop(&address)?;
        let mut promtool = Process::spawn(Command::new("promtool").args(["check", "metrics"]))?;
        promtool.send(&metrics)?;
        promtool.wait()?.succeeded().with_context(|| metrics.clone())?;
        assert_eq!(metrics.contains(r#"/se\"cr\\et\\n{}""#), !flags.is_empty(), "{metrics}");
        assert_eq!(metrics.contains('/'), !flags.is_empty(), "{metrics}");
    }
    Ok(())
}

#[test]
fn stuck_clients_stall_neither_capture_nor_other_clients() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let (mut workload, ampd, address) = serve(&scratch, &[])?;
    let requests: [&[u8]; 3] = [b"", b"GET /metr", b"GET /metrics HTTP/1.1\r\nHost: test\r\n\r\n"];
    let mut stuck = Vec::new();
    for request in requests.iter().cycle().take(60) {
        let mut client = TcpStream::connect(&address)?;
        client.write_all(request)?;
        stuck.push(client);
    }
    workload.passes(4)?;
    scrape_loop(&address)?;
    let (_, report) = ampd.stop()?;
    assert_eq!(
        (report.busiest_on(NAME).references, report.totals.events_lost),
        (4 * SIZE / PAGE, 0)
    );
    Ok(())
}

#[test]
fn a_busy_port_fails_before_the_command_runs() -> Result {
    let _live = live!();
    let scratch = Scratch::new()?;
    let taken = TcpListener::bind("127.0.0.1:0")?;
    let address = taken.local_addr()?.to_string();
    let failed = run(ampd().args(["--metrics", &address, "--", "touch"]).arg(scratch.join("ran")))?;
    assert_eq!((failed.status.code(), failed.stderr.lines().count()), (Some(1), 1), "{failed:?}");
    assert!(failed.stderr.contains("the port is in use"), "{failed:?}");
    assert!(!scratch.join("ran").exists());
    Ok(())
}

#[test]
fn go_pulls_a_profile_of_just_the_seconds_that_it_asks_for() -> Result {
    let _live = live!("go");
    let scratch = Scratch::new()?;
    let (mut workload, _ampd, address) = serve(&scratch, &[])?;
    let pull = || {
        let mut go = scratch.command("go");
        go.env("PPROF_TMPDIR", scratch.path()).args(["tool", "pprof", "-top", "-symbolize=none"]);
        go.args(["-sample_index=references", "-tagfocus=process.executable.name=workload"]);
        Process::spawn(go.arg(format!("http://{address}/debug/pprof/profile?seconds=2")))
    };
    let busy = pull()?;
    wait_until("a profile", || workload.passes(1).and_then(|_| busy.has_exited()))?;
    let busy = busy.wait()?.succeeded()?.stdout;
    assert!(busy.contains("workload::main"), "{busy}");

    // The first of these may still cover the last pass.
    pull()?.wait()?;
    let idle = pull()?.wait()?.succeeded()?.stdout;
    assert!(idle.contains("of 0 total"), "{idle}");
    Ok(())
}

#[test]
fn a_containers_series_and_samples_carry_its_names_and_its_series_go_when_it_does() -> Result {
    let _live = live!("promtool", "go", "unshare");
    let node = Node::new()?;
    let (ampd, container) =
        (node.trace(&["--metrics", "0"])?, node.container(&format!("{NAME}_shop_main"), 64 * MIB)?);
    let (address, mut reader) = (ampd.address()?, node.start(&container, "data", SIZE)?);
    let scrape = || get(&format!("http://{address}/metrics"), &[]);
    let labels =
        r#"k8s_container_name="main",k8s_pod_name="se\"cr\\et\\n{}",k8s_namespace_name="shop"}"#;
    wait_until("the container's series", || {
        reader.passes(1).and_then(|_| Ok(scrape()?.contains(labels)))
    })?;
    let mut promtool = Process::spawn(Command::new("promtool").args(["check", "metrics"]))?;
    promtool.send(&scrape()?)?;
    promtool.wait()?.succeeded()?;
    assert_eq!(get(&format!("http://{address}/healthz"), &[])?, "ok\n");

    let mut go = node.scratch.command("go");
    go.env("PPROF_TMPDIR", node.scratch.path()).args(["tool", "pprof", "-top", "-symbolize=none"]);
    go.args(["-sample_index=references", "-tagfocus=k8s.namespace.name=shop"]);
    let pull = Process::spawn(go.arg(format!("http://{address}/debug/pprof/profile?seconds=1")))?;
    wait_until("a profile", || reader.passes(1).and_then(|_| pull.has_exited()))?;
    let top = pull.wait()?.succeeded()?.stdout;
    assert!(top.contains("workload::main"), "{top}");

    drop((reader, container));
    wait_until("its series to go", || Ok(!scrape()?.contains("k8s_pod_name")))
}

#[test]
fn the_alerts_fire_for_what_they_name_and_use_only_documented_series() -> Result {
    require!("promtool");
    let rules = locate::workspace().join("packaging/alerts.yml");
    run(Command::new("promtool").args(["check", "rules"]).arg(&rules))?.succeeded()?;
    run(Command::new("promtool")
        .args(["test", "rules"])
        .arg(locate::workspace().join("tests/alerts.yml")))?
    .succeeded()?;
    let text = std::fs::read_to_string(rules)?;
    for name in text
        .split(|it: char| it != '_' && !it.is_alphanumeric())
        .filter(|it| it.starts_with("ampd_"))
    {
        assert!(include_str!("../../docs/metrics.md").contains(&name["ampd_".len()..]), "{name}");
    }
    Ok(())
}
