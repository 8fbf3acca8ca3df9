//! A memory cgroup of our own, on either version of cgroups.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};

use crate::{Result, wait_until};

const ROOT: &str = "/sys/fs/cgroup";
const STATISTICS_INTERVAL: Duration = Duration::from_millis(5);

/// A memory cgroup. Dropping it kills what is left in it and removes it.
pub struct Cgroup {
    path: PathBuf,
}

impl Cgroup {
    /// A new cgroup that may use `limit` bytes and no swap.
    pub fn new(limit: u64) -> Result<Self> {
        let cgroup = Self::unlimited()?;
        cgroup.set_limit(limit)?;
        Ok(cgroup)
    }

    /// A new cgroup with no limit of its own.
    ///
    /// It lies below ours. Version 2 forbids that unless ours is the root, so there it lies below
    /// the nearest ancestor that hands out memory.
    pub fn unlimited() -> Result<Self> {
        let own = Self::path_of(std::process::id())?;
        if !is_version_2() {
            return Self::create_in(&own);
        }
        Self::create_in(nearest_handing_out(&own, &["memory"])?)
    }

    /// A new cgroup inside this one, with no limit of its own. Drop it first.
    pub fn child(&self) -> Result<Self> {
        self.named_child(&unique_name())
    }

    /// As [`Self::child`], with this name.
    pub fn named_child(&self, name: &str) -> Result<Self> {
        if is_version_2() {
            write(&self.path.join("cgroup.subtree_control"), "+memory")?;
        }
        Self::create(self.path.join(name))
    }

    /// Cgroups inside this one for single threads, and the file by which a thread enters one.
    pub fn for_threads<const N: usize>(
        &self,
        names: [&str; N],
    ) -> Result<([Self; N], &'static str)> {
        let mut children = Vec::new();
        for name in names {
            children.push(Self::create(self.path.join(name))?);
            if is_version_2() {
                write(&self.path.join(name).join("cgroup.type"), "threaded")?;
            }
        }
        let children = children.try_into().ok().context("there is one for each name")?;
        Ok((children, if is_version_2() { "cgroup.threads" } else { "tasks" }))
    }

    /// The directory of the memory cgroup that holds a process.
    pub fn path_of(pid: u32) -> Result<PathBuf> {
        directory_of(pid, "memory")
    }

    pub(crate) fn create_in(parent: &Path) -> Result<Self> {
        Self::create(parent.join(unique_name()))
    }

    fn create(path: PathBuf) -> Result<Self> {
        fs::create_dir(&path).with_context(|| format!("cannot create the cgroup {path:?}"))?;
        let cgroup = Self { path };
        let swap = if is_version_2() { "memory.swap.max" } else { "memory.swappiness" };
        if cgroup.path.join(swap).exists() {
            write(&cgroup.path.join(swap), "0")?;
        }
        Ok(cgroup)
    }

    /// The cgroup's directory.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Changes the limit, in bytes.
    pub fn set_limit(&self, limit: u64) -> Result {
        let name = if is_version_2() { "memory.max" } else { "memory.limit_in_bytes" };
        write(&self.path.join(name), &limit.to_string())
    }

    /// The bytes charged to the cgroup, page cache included.
    pub fn usage(&self) -> Result<u64> {
        let name = if is_version_2() { "memory.current" } else { "memory.usage_in_bytes" };
        Ok(fs::read_to_string(self.path.join(name))?.trim().parse()?)
    }

    /// Runs `work` while reading the cgroup's statistics every few milliseconds.
    ///
    /// Reclaim acts on statistics that the kernel brings up to date when they are read, and else
    /// every two seconds. Where that moment falls in a short run can change its reads by 70%.
    pub fn with_fresh_statistics<T>(&self, work: impl FnOnce() -> T) -> T {
        let (working, done) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                while done.recv_timeout(STATISTICS_INTERVAL) == Err(RecvTimeoutError::Timeout)
                    && fs::read(self.path.join("memory.stat")).is_ok()
                {}
            });
            let _working = working;
            work()
        })
    }

    /// The processes in the cgroup.
    pub fn members(&self) -> Result<Vec<u32>> {
        let members = fs::read_to_string(self.path.join("cgroup.procs"))?;
        Ok(members.lines().map(str::parse).collect::<std::result::Result<_, _>>()?)
    }

    /// Makes `command` start inside the cgroup.
    pub fn admit(&self, command: &mut Command) -> Result {
        let members = File::options().write(true).open(self.path.join("cgroup.procs"))?;
        let join = move || Ok(rustix::io::write(&members, b"0").map(drop)?);
        // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
        unsafe { command.pre_exec(join) };
        Ok(())
    }
}

impl Drop for Cgroup {
    fn drop(&mut self) {
        let removed = wait_until("the cgroup to empty", || {
            // One for threads lists no processes.
            for pid in
                self.members().into_iter().flatten().filter_map(|pid| Pid::from_raw(pid as i32))
            {
                let _ = kill_process(pid, Signal::KILL);
            }
            Ok(fs::remove_dir(&self.path).is_ok())
        });
        if let Err(error) = removed {
            eprintln!("cannot remove {:?}: {error:#}", self.path);
        }
    }
}

fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("test-of-ampd-{}-{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed))
}

/// The directory of a process's cgroup. Version 1 has one for each `controller`.
pub(crate) fn directory_of(pid: u32, controller: &str) -> Result<PathBuf> {
    let controller = if is_version_2() { "" } else { controller };
    let root = Path::new(ROOT).join(controller);
    let membership = fs::read_to_string(format!("/proc/{pid}/cgroup"))?;
    let (_, path) = membership
        .lines()
        .find_map(|line| line.split_once(&format!(":{controller}:/")))
        .with_context(|| format!("no cgroups are mounted at {root:?}"))?;
    // A container may have its own cgroup mounted as the root.
    Ok(Some(root.join(path)).filter(|path| path.exists()).unwrap_or(root))
}

/// The nearest version 2 cgroup, at or above our `own`, whose children get these controllers.
pub(crate) fn nearest_handing_out<'a>(own: &'a Path, controllers: &[&str]) -> Result<&'a Path> {
    if own == Path::new(ROOT) {
        write(&own.join("cgroup.subtree_control"), &format!("+{}", controllers.join(" +")))?;
    }
    let hands_them_out = |path: &&Path| {
        fs::read_to_string(path.join("cgroup.subtree_control")).is_ok_and(|enabled| {
            controllers.iter().all(|wanted| enabled.split_whitespace().any(|it| it == *wanted))
        })
    };
    own.ancestors().find(hands_them_out).with_context(|| {
        format!(
            "no cgroup above {own:?} has {} in cgroup.subtree_control",
            controllers.join(" and ")
        )
    })
}

pub(crate) fn is_version_2() -> bool {
    Path::new(ROOT).join("cgroup.controllers").exists()
}

pub(crate) fn write(path: &Path, value: &str) -> Result {
    fs::write(path, value).with_context(|| format!("cannot write {value} to {path:?}"))
}
