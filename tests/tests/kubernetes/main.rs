//! The chart's pod beside others, under a real kubelet. `cargo xtask kube-test` makes its guest.

#[path = "../common/mod.rs"]
mod common;
mod node;

use std::fs::{self, File};
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use ampd_tests::{Ampd, MIB, Process, Result, evict, live, requirements, run};
use anyhow::Context;
use common::{Prometheus, get};
use node::{GIVEN, Node, ampd_log};
use serde_json::{Value, json};

const PASSES: usize = 12;

/// Runs a command in the network of ampd's pod, which is where `kubectl port-forward` connects from.
fn forward_port(command: &mut Command) -> Result {
    let is_ampd = |words: String| words.contains("\0--all\0--metrics=");
    let mut processes = fs::read_dir("/proc")?.flatten().map(|it| it.path());
    let ampd = processes.find(|it| fs::read_to_string(it.join("cmdline")).is_ok_and(is_ampd));
    let network = File::open(ampd.context("ampd is not running")?.join("ns/net"))?;
    let enter = move || Ok(rustix::thread::move_into_link_name_space(network.as_fd(), None)?);
    // SAFETY: it makes one system call, and does not allocate.
    unsafe { command.pre_exec(enter) };
    Ok(())
}

/// As Grafana would send them, with every pod chosen.
fn dashboard_queries() -> Result<Vec<String>> {
    let text = fs::read_to_string(Path::new(GIVEN).join("dashboard.json"))?;
    let text =
        text.replace("$namespace", ".*").replace("$pod", ".*").replace("$__rate_interval", "1m");
    let dashboard: Value = serde_json::from_str(&text)?;
    let panels = dashboard["panels"].as_array().context("no panels")?.iter();
    let targets = panels.filter_map(|it| it["targets"].as_array()).flatten();
    targets.map(|it| Ok(it["expr"].as_str().context("no query")?.into())).collect()
}

#[test]
#[ignore = "takes over the whole machine"]
fn the_charts_pod_names_the_looping_pod_and_cuts_its_reads_alone() -> Result {
    requirements::guest()?;
    let _live = live!();
    let node = Node::start()?;
    // The cold start of the test's own tools would be the node's longest wait.
    run(&mut node.scratch.shell("cd /usr/bin; cat prometheus pprof kubelet >/dev/null"))?
        .succeeded()?;
    let (looper, neighbour) = (
        node.add_reader("shop", "looper", 96 * MIB)?,
        node.add_reader("shop", "neighbour", 48 * MIB)?,
    );
    let address = node.run_ampd("observing.json", 0)?;
    assert!(address.starts_with("[fd00:"), "{address}");
    let prometheus = Prometheus::scraping(&node.scratch, &address)?;
    let alone = [neighbour.work(&node, PASSES)?, looper.work(&node, PASSES)?];

    let first =
        "ampd_cgroup_finding and ignoring (kind) topk(1, ampd_cgroup_disk_wait_seconds_total)";
    let labels = node.wait_for("a finding", || {
        prometheus.query(first).ok()?.get(0).map(|it| it["metric"].clone())
    })?;
    let named = ["k8s_namespace_name", "k8s_pod_name", "k8s_container_name", "kind"]
        .map(|key| &labels[key]);
    assert_eq!(named, ["shop", "looper-node", "main", "loop"], "{labels:#}");
    let others = prometheus.query(r#"ampd_cgroup_finding{k8s_pod_name="neighbour-node"}"#)?;
    assert_eq!(others, json!([]));
    assert_eq!(prometheus.query("ampd_context_info")?, json!([]));
    for query in dashboard_queries()? {
        node.wait_for(&query, || {
            prometheus.query(&query).ok().filter(|it| it.to_string().contains("looper-node"))
        })?;
    }
    drop(prometheus);
    let refusal = get(&format!("http://{address}/debug/pprof/profile"), &[]).unwrap_err();
    assert!(refusal.to_string().contains("403"), "{refusal}");

    let mut pprof = node.scratch.command("pprof");
    pprof.env("PPROF_TMPDIR", node.scratch.path()).args([
        "-raw",
        "-symbolize=none",
        "-tagfocus=k8s.pod.name=looper-node",
    ]);
    forward_port(&mut pprof)?;
    let pull = Process::spawn(pprof.arg("http://127.0.0.1:9464/debug/pprof/profile?seconds=3"))?;
    while !pull.has_exited()? {
        looper.work(&node, 1)?;
    }
    let profile = pull.wait()?.succeeded()?.stdout;
    assert!(
        profile.contains("workload::main") && profile.contains(" /usr/bin/workload"),
        "{profile}"
    );

    // As `kubectl exec` would.
    let inside = "id=$(ls /var/log/containers/ampd-*); id=${id##*-}
        exec ctr -n k8s.io tasks exec --exec-id closer ${id%.log} ampd --cgroup shop/looper-node --observe --duration 4s";
    let closer = Process::spawn(&mut node.scratch.shell(inside))?;
    closer.wait_for("a second ampd", |it| it.stderr().contains("ampd: tracing"))?;
    while !closer.has_exited()? {
        looper.work(&node, 1)?;
    }
    let summary = closer.wait()?.succeeded()?.stdout;
    assert!(summary.contains("caller_a") && summary.contains("/data/data"), "{summary}");

    Node::set_network(&node.scratch, "10.1.0.0/24")?;
    let address = node.run_ampd("advising.json", 1)?;
    assert!(address.starts_with("10.1."), "{address}");
    let advised = [neighbour.work(&node, PASSES)?, looper.work(&node, PASSES)?];
    let [neighbour, looper] = [0, 1].map(|it| advised[it] as f64 / alone[it] as f64);
    println!(
        "With advice, the looping pod read {looper:.2} of {} MiB, and its neighbour {neighbour:.2}.",
        alone[1] / MIB
    );
    assert!(looper <= 0.60 && neighbour <= 1.03, "{}", ampd_log());
    Ok(())
}

#[test]
#[ignore = "takes over the whole machine"]
fn with_the_systemd_driver_paths_rules_advice_and_reading_ahead_work() -> Result {
    requirements::guest()?;
    let _live = live!();
    let node = Node::start()?;
    run(&mut node.scratch.shell(&format!(
        "for module in {GIVEN}/*.ko; do insmod $module; done; mkdir slow; truncate -s 256M image
        mke2fs -qt ext4 image; device=$(losetup --show --direct-io=on -f image)
        dmsetup create --noudevsync slow --table \"0 524288 delay $device 0 100 $device 0 0\"
        mount /dev/dm-0 slow"
    )))?
    .succeeded()?;
    let looper = node.add_reader("shop", "looper", 96 * MIB)?;
    let excluded = node.add_reader("kube-system", "excluded", 96 * MIB)?;
    let slow = node.add_reader("shop", "slow", 32 * MIB)?;

    slow.work(&node, 1)?;
    let remembered = node.scratch.join("remembered");
    let flags = ["--cgroup", "shop/slow-node", "--remember", &remembered.to_string_lossy()];
    let ampd = Ampd::start(&flags)?;
    slow.work(&node, 1)?;
    let report = ampd.stop()?.1;
    assert_eq!(report.busiest_on("data").files[0].path, "/data/data");
    let cgroup = report.cgroup("shop/slow-node/main")["path"].to_string();
    assert!(cgroup.contains("kubepods.slice") && cgroup.contains(".scope"), "{cgroup}");

    evict(&node.scratch.join("slow/data"))?;
    let ampd = Ampd::start(&flags)?;
    ampd.snapshot_when("a warm start", |it| {
        it.json["warm_start"]["pages_fetched"].as_u64() > Some(0)
    })?;
    ampd.stop()?;

    let address = node.run_ampd("advising.json", 1)?;
    let [looper, excluded] = [looper.work(&node, 6)?, excluded.work(&node, 6)?];
    let left_to_reader = slow.work(&node, 1)?;
    let [looper, excluded, left_to_reader] = [looper, excluded, left_to_reader].map(|it| it / MIB);
    println!("The pods read {looper}, {excluded} and {left_to_reader} MiB.");
    let metrics = get(&format!("http://{address}/metrics"), &[])?;
    assert!(looper * 100 <= excluded * 60 && left_to_reader < 16, "{}{metrics}", ampd_log());
    Ok(())
}
