//! The chart's pod beside two others, under a real kubelet. `cargo xtask kube-test` makes its guest.

mod common;

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::{
    MIB, Process, Result, Scratch, evict, files_under, live, requirements, run, wait_until,
};
use anyhow::Context;
use common::{Prometheus, get};
use serde_json::{Value, json};

const GIVEN: &str = "/srv/kubernetes";
const IMAGE: &str = concat!("localhost/workload:", env!("CARGO_PKG_VERSION"));
const PASSES: usize = 12;

/// containerd and a kubelet that runs the pods in a directory.
struct Node {
    scratch: Scratch,
    daemons: [Process; 2],
}

impl Node {
    fn start() -> Result<Self> {
        let scratch = Scratch::new()?;
        let runtime = format!(
            "version = 2\n[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = '{IMAGE}'\n\
             cni = {{ bin_dir = '/usr/lib/cni', conf_dir = '{}' }}",
            scratch.path().display()
        );
        let kubelet = json!({
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "staticPodPath": scratch.join("pods"),
            "enableServer": false,
            "authentication": { "webhook": { "enabled": false } },
            "authorization": { "mode": "AlwaysAllow" },
            "makeIPTablesUtilChains": false,
            "localStorageCapacityIsolation": false,
            "resolvConf": "",
        });
        Self::set_network(&scratch, "fd00:1::/64")?;
        for (name, text) in [("containerd.toml", runtime), ("kubelet.yaml", kubelet.to_string())] {
            fs::write(scratch.join(name), text)?;
        }
        run(&mut scratch.shell("mkdir pods; ip link set lo up; hostname node; touch /etc/hosts /etc/resolv.conf; mount --make-rshared /"))?.succeeded()?;
        let containerd =
            Process::spawn(scratch.command("containerd").arg("--config=containerd.toml"))?;
        containerd.wait_for("containerd", |it| it.stderr().contains("successfully booted"))?;
        run(&mut scratch.shell(&format!(
            "for image in {GIVEN}/*.tar; do ctr -n k8s.io images import $image; done"
        )))?
        .succeeded()?;
        let kubelet = Process::spawn(scratch.command("kubelet").arg("--config=kubelet.yaml"))?;
        Ok(Self { scratch, daemons: [kubelet, containerd] })
    }

    /// For the pods that start from now on.
    fn set_network(scratch: &Scratch, subnet: &str) -> Result {
        let network = json!({ "cniVersion": "0.4.0", "name": "pods", "type": "ptp", "ipam": { "type": "host-local", "subnet": subnet } });
        fs::write(scratch.join("new"), network.to_string())?;
        Ok(fs::rename(scratch.join("new"), scratch.join("pods.conf"))?)
    }

    fn set_pod(&self, name: &str, pod: &Value) -> Result {
        fs::write(self.scratch.join("new"), pod.to_string())?;
        Ok(fs::rename(self.scratch.join("new"), self.scratch.join(format!("pods/{name}.json")))?)
    }

    fn wait_for<T>(&self, what: &str, mut find: impl FnMut() -> Option<T>) -> Result<T> {
        let mut found = None;
        let waited = wait_until(what, || {
            // Each look is costly under emulation.
            std::thread::sleep(std::time::Duration::from_millis(500));
            found = find();
            Ok(found.is_some() || self.daemons[0].has_exited()?)
        });
        let logs =
            || self.daemons.iter().map(Process::stderr).chain([ampd_log()]).collect::<String>();
        waited.and_then(|()| found.context("the kubelet ended")).with_context(logs)
    }

    /// Starts or replaces ampd's pod, and returns its address.
    fn run_ampd(&self, manifest: &str, advice_enabled: u8) -> Result<String> {
        self.set_pod(
            "ampd",
            &serde_json::from_slice(&fs::read(Path::new(GIVEN).join(manifest))?)?,
        )?;
        self.wait_for("ampd's pod", || {
            let leases = fs::read_dir("/var/lib/cni/networks/pods").ok()?.flatten();
            let addresses = leases.filter_map(|it| {
                Some(SocketAddr::new(it.file_name().to_str()?.parse().ok()?, 9464).to_string())
            });
            let is_ours = |metrics: String| {
                metrics.contains(&format!("\nampd_advice_enabled {advice_enabled}"))
            };
            addresses
                .into_iter()
                .find(|it| get(&format!("http://{it}/metrics"), &[]).is_ok_and(is_ours))
        })
    }

    /// A pod of an ordinary user that loops over a file of its own, as often as it is told to.
    fn add_reader(&self, name: &str, bytes: u64) -> Result<Reader> {
        let directory = self.scratch.join(name);
        run(&mut self.scratch.shell(&format!("mkdir -m 777 {name}; mkfifo -m 666 {name}/gate")))?
            .succeeded()?;
        self.scratch.file(directory.join("data"), bytes)?;
        let script = "cd /data; exec workload loop data --paced --unchecked <>gate >passes";
        self.set_pod(
            name,
            &json!({
                "apiVersion": "v1",
                "kind": "Pod",
                "metadata": { "name": name, "namespace": "shop" },
                "spec": {
                    "securityContext": { "runAsUser": 1000 },
                    "containers": [{
                        "name": "main",
                        "image": IMAGE,
                        "command": ["busybox", "sh", "-c", script],
                        "resources": { "limits": { "memory": "80Mi" } },
                        "volumeMounts": [{ "name": "data", "mountPath": "/data" }],
                    }],
                    "volumes": [{ "name": "data", "hostPath": { "path": directory } }],
                },
            }),
        )?;
        Ok(Reader(directory))
    }
}

struct Reader(PathBuf);

impl Reader {
    /// The bytes that it reads from disk in its passes, from cold.
    fn work(&self, node: &Node, passes: usize) -> Result<u64> {
        let process = node.wait_for("a reader's pod", || self.process())?;
        let read = || {
            let counts = fs::read_to_string(process.join("io"))?;
            anyhow::Ok(
                counts
                    .lines()
                    .find_map(|it| it.strip_prefix("read_bytes: "))
                    .context("no count")?
                    .parse::<u64>()?,
            )
        };
        let done = || fs::read_to_string(self.0.join("passes")).unwrap_or_default().lines().count();
        evict(&self.0.join("data"))?;
        let (before, goal) = (read()?, done() + passes);
        File::options().write(true).open(self.0.join("gate"))?.write_all(&vec![b'\n'; passes])?;
        node.wait_for("the passes", || (done() == goal).then_some(()))?;
        Ok(read()? - before)
    }

    fn process(&self) -> Option<PathBuf> {
        use std::os::unix::fs::MetadataExt;
        let own = fs::metadata(self.0.join("passes")).ok()?;
        let is_ours = |it: fs::Metadata| (it.dev(), it.ino()) == (own.dev(), own.ino());
        let mut processes = fs::read_dir("/proc").ok()?.flatten().map(|it| it.path());
        processes.find(|it| fs::metadata(it.join("fd/1")).is_ok_and(is_ours))
    }
}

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

fn ampd_log() -> String {
    let logs = files_under("/var/log/pods".as_ref()).unwrap_or_default();
    logs.iter()
        .filter(|it| it.to_string_lossy().contains("/ampd/"))
        .flat_map(fs::read_to_string)
        .collect()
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
    let (looper, neighbour) =
        (node.add_reader("looper", 96 * MIB)?, node.add_reader("neighbour", 48 * MIB)?);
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
    // Whether ampd reads ahead depends on the speed of the emulated disk.
    let metrics = get(&format!("http://{address}/metrics"), &[])?;
    metrics.lines().filter(|it| it.starts_with("ampd_prefetch")).for_each(|it| println!("{it}"));
    assert!(looper <= 0.60 && neighbour <= 1.03, "{}", ampd_log());
    Ok(())
}
