//! Cgroups and links laid out as a kubelet has them, below a cgroup of our own.

use std::fs;
use std::process::Command;

use crate::{Ampd, Cgroup, Process, Result, Scratch, ampd, wrap};

/// The cgroup that holds the pods.
pub struct Node {
    /// Its files. `log` stands in for `/var/log`.
    pub scratch: Scratch,
    /// Its cgroup.
    pub cgroup: Cgroup,
}

/// A container alone in its pod.
pub struct Container {
    /// Its ID.
    pub id: String,
    /// Its cgroup.
    pub cgroup: Cgroup,
    _pod: Cgroup,
}

impl Node {
    /// One with no pods.
    pub fn new() -> Result<Self> {
        let scratch = Scratch::new()?;
        fs::create_dir_all(scratch.join("log/containers"))?;
        Ok(Self { scratch, cgroup: Cgroup::unlimited()? })
    }

    /// `names` is `POD_NAMESPACE_CONTAINER`.
    pub fn container(&self, names: &str, limit: u64) -> Result<Container> {
        let id = String::from_iter((0..64).map(|_| fastrand::digit(16)));
        let pod = self.cgroup.named_child(&format!("kubepods-pod{}.slice", &id[..8]))?;
        let cgroup = pod.named_child(&format!("cri-containerd-{id}.scope"))?;
        cgroup.set_limit(limit)?;
        fs::write(self.scratch.join(format!("log/containers/{names}-{id}.log")), "")?;
        Ok(Container { id, cgroup, _pod: pod })
    }

    /// Starts a paced loop over a new file in a container.
    pub fn start(&self, container: &Container, file: &str, bytes: u64) -> Result<Process> {
        self.scratch.file(file, bytes)?;
        let mut reader = self.scratch.workload(&format!("loop {file} --paced"));
        container.cgroup.admit(&mut reader)?;
        Process::spawn(&mut reader)
    }

    /// ampd with these arguments, in a mount namespace where our links are the kubelet's.
    pub fn ampd(&self, arguments: &[&str]) -> Command {
        let enter =
            ["unshare", "--mount", "sh", "-ec", r#"mount --bind log /var/log; exec "$@""#, "sh"];
        wrap(&enter, ampd().args(arguments).current_dir(self.scratch.path()))
    }

    /// Traces all of it.
    pub fn trace(&self, flags: &[&str]) -> Result<Ampd> {
        Ampd::spawn(
            self.ampd(&[&["--cgroup", &*self.cgroup.path().to_string_lossy()], flags].concat()),
            None,
        )
    }
}
