//! `--metrics`, as Prometheus and its tools see it.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use ampd_tests::{Ampd, MIB, PAGE, Process, Result, Scratch, ampd, live, run, wait_until};
use anyhow::Context;
use serde_json::Value;

const NAME: &str = "se\"cr\\et\n{}";
const SIZE: u64 = 8 * MIB;

/// A paced loop, and an ampd that serves its metrics at the address returned.
fn serve(scratch: &Scratch, flags: &[&str]) -> Result<(Process, Ampd, String)> {
    scratch.file(NAME, SIZE)?;
    let workload = Process::spawn(scratch.workload("loop --paced").arg(NAME))?;
    let ampd = Ampd::attach(workload.id(), &[&["--exact", "--metrics", "0"], flags].concat())?;
    let stderr = ampd.process.stderr();
    let address = stderr.split_once("http://").and_then(|(_, rest)| rest.split_once('/'));
    Ok((workload, ampd, address.context("ampd did not say where it serves")?.0.to_owned()))
}

fn get(url: &str, query: &[(&str, &str)]) -> Result<String> {
    let request = ureq::get(url).query_pairs(query.iter().copied()).config().proxy(None).build();
    Ok(request.call()?.body_mut().read_to_string()?)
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
    let configuration = format!(
        "scrape_configs: [{{ job_name: ampd, scrape_interval: 1s, static_configs: [{{ targets: ['{address}'] }}] }}]"
    );
    std::fs::write(scratch.join("prometheus.yml"), configuration)?;
    let flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=tsdb",
        "--web.listen-address=127.0.0.1:0",
    ];
    let prometheus = Process::spawn(scratch.command("prometheus").args(flags))?;
    let port = |server: &Process| {
        let log = server.stderr();
        let line = log.lines().find(|line| line.contains("Listening on"))?;
        line.rsplit_once("127.0.0.1:")?.1.trim().parse::<u16>().ok()
    };
    prometheus.wait_for("Prometheus", |server| {
        port(server).is_some() && server.stderr().contains("Server is ready")
    })?;
    let url = format!("http://127.0.0.1:{}/api/v1/query", port(&prometheus).context("no port")?);

    workload.passes(5)?;
    let query = r#"max(ampd_context_references_total * on (instance, context) ampd_context_info{pattern="loop"})"#;
    let mut answer = Value::Null;
    let waited = wait_until("the references of five passes", || {
        answer = serde_json::from_str(&get(&url, &[("query", query)])?)?;
        let value = answer["data"]["result"][0]["value"][1].as_str();
        Ok(value.and_then(|value| value.parse().ok()) == Some(5 * SIZE / PAGE))
    });
    waited.with_context(|| answer.to_string())?;

    // Prometheus answers a query that is wrong with an error status.
    let documented = include_str!("../../docs/metrics.md").split("```promql").skip(1);
    for query in documented.filter_map(|block| block.split("```").next()) {
        get(&url, &[("query", query)]).context(query.to_owned())?;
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
