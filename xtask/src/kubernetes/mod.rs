//! Installs the chart on a real API server, and runs the pod that it makes under a real kubelet.

mod api_server;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Result, ensure};
use serde_json::{Value, json};

use self::api_server::ApiServer;
use crate::arch::Arch;
use crate::package::image::{self, Layer};
use crate::tools;
use crate::vm::disk::{self, Disk};
use crate::vm::kernel::Kernel;
use crate::vm::qemu::{self, Guest};

const PROGRAMS: [&str; 4] =
    ["kubernetes-server=1.34", "kubernetes-client=1.34", "kubernetes-helm", "etcd"];
/// Where `tests/tests/kubernetes` finds the images and the pods.
const IN_GUEST: &str = "/srv/kubernetes";
const RULES: &str = "[[rule]]\nnamespace = \"kube-system\"\npolicy = \"none\"\n";

#[derive(clap::Args)]
pub struct Args {
    /// Boot systemd, and test a kubelet that has it as its cgroup driver
    #[arg(long)]
    systemd: bool,
}

pub fn run(args: Args) -> Result<()> {
    let prefix = tools::target_directory().join("conda/kubernetes");
    if !tools::conda_install(&prefix, &PROGRAMS)? {
        ensure!(env::var_os("CI").is_none(), "the Kubernetes test needs micromamba");
        eprintln!("SKIPPED: the Kubernetes test needs micromamba");
        return Ok(());
    }
    let (programs, arch) = (prefix.join("bin"), Arch::default());
    tools::apt_install(&["binutils", "golang-go", "openssl", "prometheus"])?;
    qemu::install(arch)?;
    let disk = Disk::new(arch)?;
    let place = |name: &str| Path::new(IN_GUEST).join(name);
    {
        let server = ApiServer::start(&programs)?;
        for (name, advise) in [("observing.json", false), ("advising.json", true)] {
            fs::write(disk.place(&place(name))?, pod_of_chart(&server, advise)?.to_string())?;
        }
        let rules = server.get("configmap", "ampd")?;
        fs::write(
            disk.place(&place("rules/rules.toml"))?,
            rules["data"]["rules.toml"].as_str().unwrap_or_default(),
        )?;
    }
    println!("The API server accepts the chart.");

    disk.copy(
        &tools::workspace().join("packaging/chart/dashboard.json"),
        &place("dashboard.json"),
    )?;
    disk.copy(&image::of_ampd(&[arch])?, &place("ampd.tar"))?;
    disk.copy(&workload_image(arch)?, &place("workload.tar"))?;
    disk.add_packages(&["containerd", "containernetworking-plugins", "mount"])?;
    let go_tools = tools::output(Command::new("go").args(["env", "GOTOOLDIR"]))?;
    for program in
        [programs.join("kubelet"), "prometheus".into(), Path::new(go_tools.trim()).join("pprof")]
    {
        disk.install_from_path(&program)?;
    }
    let kernel = &Kernel::get("6.12", arch)?;
    let (init, test) = if args.systemd {
        ["systemd", "dmsetup", "e2fsprogs"].iter().try_for_each(|it| disk.add_packages(&[it]))?;
        for (number, code) in kernel.modules(&["loop", "dm-delay"])?.into_iter().enumerate() {
            fs::write(disk.place(&place(&format!("{number}.ko")))?, code)?;
        }
        (crate::vm::SYSTEMD_INIT, "systemd_driver")
    } else {
        (crate::vm::INIT, "the_charts_pod")
    };
    let job = disk.install_tests(&["kubernetes".into()], &[test.into()])?;
    let image = &disk.seal(init, &job)?;
    crate::vm::boot_all(&[Guest {
        kernel,
        image,
        mglru: true,
        gibibytes: 2,
        timeout: Duration::from_secs(1200),
    }])
}

/// The DaemonSet's pod, as the API server has filled it in.
fn pod_of_chart(server: &ApiServer, advise: bool) -> Result<Value> {
    let mut helm = server.command("helm");
    helm.args(["upgrade", "--install", "ampd"]).arg(tools::workspace().join("packaging/chart"));
    helm.args([
        "--set",
        &format!("advise={advise},dashboard.enabled=true,extraArgs={{--save-reads}}"),
        "--set-json",
        &format!("rules={}", json!(RULES)),
    ]);
    tools::output(&mut helm)?;
    let mut pod = server.get("daemonset", "ampd")?["spec"]["template"].take();
    (pod["apiVersion"], pod["kind"], pod["metadata"]["name"]) =
        ("v1".into(), "Pod".into(), "ampd".into());
    // A kubelet with no API server has no ConfigMaps, so a directory stands in for ours.
    for volume in pod["spec"]["volumes"]
        .as_array_mut()
        .into_iter()
        .flatten()
        .filter(|it| it["configMap"].is_object())
    {
        *volume =
            json!({ "name": volume["name"], "hostPath": { "path": format!("{IN_GUEST}/rules") } });
    }
    Ok(pod)
}

/// It also serves as the container that holds each pod's namespaces.
fn workload_image(arch: Arch) -> Result<PathBuf> {
    let layer = Layer::new(arch)?;
    layer.add_program(&arch.workload()?, "workload")?;
    layer.add_program(&disk::busybox(arch)?, "busybox")?;
    Layer::pack(&[layer], "workload", &["busybox", "sleep", "1d"])
}
