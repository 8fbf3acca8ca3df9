//! A Kubernetes API server and its etcd, on loopback, for as long as this lives.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::{Process, Scratch};
use anyhow::Result;
use serde_json::{Value, json};

use crate::tools;

pub struct ApiServer {
    programs: PathBuf,
    _processes: [Process; 2],
    scratch: Scratch,
}

impl ApiServer {
    pub fn start(programs: &Path) -> Result<Self> {
        let scratch = Scratch::new()?;
        let listeners = [(); 3].map(|()| TcpListener::bind("127.0.0.1:0"));
        let [clients, peers, api] = listeners.map(|it| anyhow::Ok(it?.local_addr()?.port()));
        let ([clients, peers], api) =
            ([clients?, peers?].map(|port| format!("http://127.0.0.1:{port}")), api?);
        let mut etcd = scratch.command(programs.join("etcd"));
        etcd.args(["--listen-client-urls", &clients, "--advertise-client-urls", &clients]);
        etcd.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        let etcd = Process::spawn(etcd.arg(format!("--initial-cluster=default={peers}")))?;

        let token = tools::output(scratch.command("openssl").args(["rand", "-hex", "16"]))?
            .trim()
            .to_owned();
        tools::output(scratch.command("openssl").args(["genrsa", "-out", "key"]))?;
        let access = json!({
            "apiVersion": "v1",
            "kind": "Config",
            "current-context": "test",
            "contexts": [{ "name": "test", "context": { "cluster": "test", "user": "test" } }],
            "clusters": [{ "name": "test", "cluster": { "server": format!("https://127.0.0.1:{api}"), "certificate-authority": "apiserver.crt" } }],
            "users": [{ "name": "test", "user": { "token": token } }],
        });
        for (name, secret) in
            [("tokens", format!("{token},test,1,system:masters")), ("access", access.to_string())]
        {
            let (mut file, path) = tempfile::NamedTempFile::new_in(scratch.path())?.keep()?;
            std::io::Write::write_all(&mut file, secret.as_bytes())?;
            fs::rename(path, scratch.join(name))?;
        }
        let mut server = scratch.command(programs.join("kube-apiserver"));
        server.args([format!("--etcd-servers={clients}"), format!("--secure-port={api}")]).args([
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
            "--cert-dir=.",
            "--token-auth-file=tokens",
            "--authorization-mode=RBAC",
            "--service-account-issuer=test",
            "--service-account-key-file=key",
            "--service-account-signing-key-file=key",
            "--service-cluster-ip-range=10.0.0.0/24",
        ]);
        let this = Self {
            programs: programs.into(),
            _processes: [Process::spawn(&mut server)?, etcd],
            scratch,
        };
        this._processes[0]
            .wait_for("the API server", |_| this.get("namespace", "default").is_ok())?;
        Ok(this)
    }

    /// `helm` or `kubectl`, pointed at this server and at no other.
    pub fn command(&self, program: &str) -> Command {
        let mut command = self.scratch.command(self.programs.join(program));
        command
            .env_clear()
            .env("HOME", self.scratch.path())
            .env("KUBECONFIG", self.scratch.join("access"));
        command
    }

    pub fn get(&self, kind: &str, name: &str) -> Result<Value> {
        Ok(serde_json::from_str(&tools::output(self.command("kubectl").args([
            "get",
            kind,
            name,
            "--output=json",
        ]))?)?)
    }
}
