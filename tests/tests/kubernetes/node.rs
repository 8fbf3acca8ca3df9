//! A node: containerd, a kubelet with no API server, and pods that read.

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ampd_tests::{Process, Result, Scratch, evict, files_under, run, wait_until};
use anyhow::Context;
use serde_json::{Value, json};

use crate::common::get;

pub const GIVEN: &str = "/srv/kubernetes";
const IMAGE: &str = concat!("localhost/workload:", env!("CARGO_PKG_VERSION"));

/// containerd and a kubelet that runs the pods in a directory.
pub struct Node {
    pub scratch: Scratch,
    daemons: [Process; 2],
}

impl Node {
    pub fn start() -> Result<Self> {
        let scratch = Scratch::new()?;
        let has_systemd = Path::new("/run/systemd/system").exists();
        let runtime = format!(
            "version = 2\n[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = '{IMAGE}'\n\
             cni = {{ bin_dir = '/usr/lib/cni', conf_dir = '{}' }}\n\
             containerd.runtimes.runc.runtime_type = 'io.containerd.runc.v2'\n\
             containerd.runtimes.runc.options.SystemdCgroup = {has_systemd}",
            scratch.path().display()
        );
        let kubelet = json!({
            "apiVersion": "kubelet.config.k8s.io/v1beta1",
            "kind": "KubeletConfiguration",
            "staticPodPath": scratch.join("pods"),
            "cgroupDriver": if has_systemd { "systemd" } else { "cgroupfs" },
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
    pub fn set_network(scratch: &Scratch, subnet: &str) -> Result {
        let network = json!({ "cniVersion": "0.4.0", "name": "pods", "type": "ptp", "ipam": { "type": "host-local", "subnet": subnet } });
        fs::write(scratch.join("new"), network.to_string())?;
        Ok(fs::rename(scratch.join("new"), scratch.join("pods.conf"))?)
    }

    fn set_pod(&self, name: &str, pod: &Value) -> Result {
        fs::write(self.scratch.join("new"), pod.to_string())?;
        Ok(fs::rename(self.scratch.join("new"), self.scratch.join(format!("pods/{name}.json")))?)
    }

    pub fn wait_for<T>(&self, what: &str, mut find: impl FnMut() -> Option<T>) -> Result<T> {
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
    pub fn run_ampd(&self, manifest: &str, advice_enabled: u8) -> Result<String> {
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
    pub fn add_reader(&self, namespace: &str, name: &str, bytes: u64) -> Result<Reader> {
        let directory = self.scratch.join(name);
        run(&mut self
            .scratch
            .shell(&format!("mkdir -p {name}; chmod 777 {name}; mkfifo -m 666 {name}/gate")))?
        .succeeded()?;
        self.scratch.file(directory.join("data"), bytes)?;
        let script = "cd /data; exec workload loop data --paced --unchecked <>gate >passes";
        self.set_pod(
            name,
            &json!({
                "apiVersion": "v1",
                "kind": "Pod",
                "metadata": { "name": name, "namespace": namespace },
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

pub struct Reader(PathBuf);

impl Reader {
    /// The bytes that it reads from disk in its passes, from cold.
    pub fn work(&self, node: &Node, passes: usize) -> Result<u64> {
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

pub fn ampd_log() -> String {
    let logs = files_under("/var/log/pods".as_ref()).unwrap_or_default();
    logs.iter()
        .filter(|it| it.to_string_lossy().contains("/ampd/"))
        .flat_map(fs::read_to_string)
        .collect()
}
