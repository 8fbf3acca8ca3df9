//! The cgroup that `--memory-limit` makes for a command.
//!
//! Its maker holds a lock on its directory. One that is unlocked was left by an ampd that died.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use crate::events::MemorySource;
use crate::os::cgroups::hierarchy::Hierarchy;
use crate::os::memory::{self, read_number};

const PREFIX: &str = "ampd-limit-";

/// Less than this, and the kernel kills a command before it can say anything.
const LEAST_LIMIT: u64 = 1 << 20;

/// The limits that a cgroup beside ampd's own takes over from it.
const INHERITED: [&str; 4] = ["memory.max", "memory.high", "memory.swap.max", "pids.max"];

/// A new cgroup with a memory limit, removed on drop unless processes remain in it.
#[derive(Debug)]
pub struct LimitedCgroup {
    directory: PathBuf,
    _lock: File,
}

impl LimitedCgroup {
    pub fn create(limit: u64) -> Result<Self> {
        ensure!(
            limit >= LEAST_LIMIT,
            "a memory limit of {limit} bytes is too small to run in; add a unit, as in 256M"
        );
        let (hierarchy, own) = memory::own_cgroup()?;
        let parent = parent_for(hierarchy, &own).or_else(|| {
            // The root may hold processes and have limited children, once it is told to.
            fs::write(own.join("cgroup.subtree_control"), "+memory").ok().map(|()| own.as_path())
        });
        let parent = parent.context(
            "no cgroup above ampd's own lets its children have memory limits; \
             leave out --memory-limit, and limit the container or service instead",
        )?;
        let cgroup = Self::make_in(parent)?;
        if hierarchy.source() == MemorySource::CgroupV1 {
            cgroup.set("memory.limit_in_bytes", limit)?;
            return Ok(cgroup);
        }
        for name in INHERITED {
            let bypassed = hierarchy.lineage(&own).take_while(|&directory| directory != parent);
            let inherited = bypassed.filter_map(|directory| read_number(&directory.join(name)));
            if let Some(least) = inherited.chain((name == "memory.max").then_some(limit)).min() {
                cgroup.set(name, least)?;
            }
        }
        Ok(cgroup)
    }

    fn make_in(parent: &Path) -> Result<Self> {
        // Another ampd may take the directory for a leftover in the moment before it is locked.
        for _ in 0..8 {
            let unique = RandomState::new().hash_one(parent) as u32;
            let directory = parent.join(format!("{PREFIX}{}-{unique:08x}", std::process::id()));
            fs::create_dir(&directory).with_context(|| {
                format!(
                    "--memory-limit needs to make a cgroup in {}; run ampd with sudo, \
                     where cgroups are writable",
                    parent.display()
                )
            })?;
            if let Some(lock) = lock(&directory).filter(|_| directory.exists()) {
                return Ok(Self { directory, _lock: lock });
            }
        }
        bail!("another program keeps removing new cgroups in {}; stop it", parent.display())
    }

    pub fn add(&self, pid: u32) -> Result<()> {
        self.set("cgroup.procs", pid.into())
    }

    fn set(&self, name: &str, value: u64) -> Result<()> {
        let path = self.directory.join(name);
        fs::write(&path, value.to_string())
            .with_context(|| format!("cannot write {value} to {}", path.display()))
    }
}

impl Drop for LimitedCgroup {
    fn drop(&mut self) {
        // Processes that are exiting take a moment to leave. One that runs on keeps its limit, and
        // a later ampd removes the cgroup.
        for _ in 0..25 {
            match fs::remove_dir(&self.directory) {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                    std::thread::sleep(Duration::from_millis(10));
                }
                _ => return,
            }
        }
    }
}

/// Removes the empty cgroups that dead ampd runs left where this one would make its own.
pub fn remove_leftovers() {
    let Ok((hierarchy, own)) = memory::own_cgroup() else { return };
    let Some(parent) = parent_for(hierarchy, &own) else { return };
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        if entry.file_name().as_encoded_bytes().starts_with(PREFIX.as_bytes())
            && let Some(_lock) = lock(&entry.path())
        {
            // The kernel refuses while the command still runs in it.
            let _ = fs::remove_dir(entry.path());
        }
    }
}

/// The nearest cgroup that can have a limited child. In v2, one that holds processes cannot.
fn parent_for<'a>(hierarchy: &'a Hierarchy, own: &'a Path) -> Option<&'a Path> {
    if hierarchy.source() == MemorySource::CgroupV1 {
        return Some(own);
    }
    hierarchy.lineage(own).find(|directory| {
        fs::read_to_string(directory.join("cgroup.subtree_control"))
            .is_ok_and(|enabled| enabled.split_whitespace().any(|name| name == "memory"))
    })
}

fn lock(directory: &Path) -> Option<File> {
    File::open(directory).ok().filter(|file| file.try_lock().is_ok())
}
