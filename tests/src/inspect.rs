//! What the kernel says about a running child.

use std::collections::BTreeMap;
use std::fs;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::{KIB, Process, Result};

impl Process {
    /// What the process and its reaped children have read from disk so far.
    pub fn bytes_read(&self) -> Result<u64> {
        self.procfs_number("io", "read_bytes:")
    }

    /// Its resident memory now, in bytes.
    pub fn resident(&self) -> Result<u64> {
        Ok(self.procfs_number("status", "VmRSS:")? * KIB)
    }

    /// The processor time of all its threads so far.
    pub fn cpu(&self) -> Result<Duration> {
        let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
        // SAFETY: each call writes only to the live local that it is given.
        let read = unsafe {
            libc::clock_getcpuclockid(self.id() as i32, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        ensure!(read, "cannot read the CPU clock of process {}", self.id());
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    /// The paths that it has open, as procfs names them.
    pub fn descriptors(&self) -> Result<Vec<String>> {
        let entries = fs::read_dir(format!("/proc/{}/fd", self.id()))?.flatten();
        let targets = entries.filter_map(|entry| fs::read_link(entry.path()).ok());
        Ok(targets.map(|target| target.to_string_lossy().into_owned()).collect())
    }

    /// The kernel memory of the BPF maps that it has open.
    pub fn kernel_map_bytes(&self) -> Result<u64> {
        let size = |info: &String| Some((number(info, "map_id:")?, number(info, "memlock:")?));
        let maps: BTreeMap<u64, u64> = self.descriptor_details()?.iter().filter_map(size).collect();
        Ok(maps.values().sum())
    }

    /// The IDs of the BPF programs that it has open.
    pub fn bpf_programs(&self) -> Result<Vec<u32>> {
        let id = |info: &String| Some(number(info, "prog_id:")? as u32);
        Ok(self.descriptor_details()?.iter().filter_map(id).collect())
    }

    fn descriptor_details(&self) -> Result<Vec<String>> {
        let entries = fs::read_dir(format!("/proc/{}/fdinfo", self.id()))?.flatten();
        Ok(entries.filter_map(|entry| fs::read_to_string(entry.path()).ok()).collect())
    }

    fn procfs_number(&self, file: &str, key: &str) -> Result<u64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.id()))?;
        number(&text, key).with_context(|| format!("procfs has no {key}"))
    }
}

fn number(text: &str, key: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok())
}
