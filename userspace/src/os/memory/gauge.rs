//! Readings of one pool of memory: a cgroup's, or the host's.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::events::{Memory, MemorySource, MemoryUses};
use crate::support::units::kernel_page_size;

/// A reading is taken again if usage moved by more than this fraction of the limit during it.
const STEADY_SHARE: u64 = 64;
const MAX_TRIES: u32 = 4;
const GONE: &str = "the target's memory cgroup is gone";

/// A cgroup with a limit.
#[derive(Debug)]
pub struct CgroupGauge {
    source: MemorySource,
    directory: PathBuf,
    /// Whether it is the outermost cgroup in view, and so answers for any hidden ones above it.
    is_top: bool,
    usage: File,
    /// As of the last full reading.
    pub limit: u64,
    /// Each file that sets a limit, with the number that it held then.
    settings: Vec<(File, Option<u64>)>,
}

impl CgroupGauge {
    /// Returns `None` for a cgroup whose limit, if it has one, is not below `ceiling`.
    pub fn open(
        source: MemorySource,
        directory: &Path,
        is_top: bool,
        ceiling: u64,
    ) -> Option<Self> {
        let (usage, limits): (_, &[_]) = match source {
            MemorySource::CgroupV1 => ("memory.usage_in_bytes", &["memory.limit_in_bytes"]),
            _ => ("memory.current", &["memory.max", "memory.high"]),
        };
        let open = |name| File::open(directory.join(name)).ok();
        let settings = limits.iter().filter_map(|&name| Some((open(name)?, None))).collect();
        let (usage, directory) = (open(usage)?, directory.to_owned());
        let mut gauge = Self { source, directory, is_top, usage, limit: 0, settings };
        gauge.limit = gauge.read_limit().filter(|&limit| limit < ceiling)?;
        Some(gauge)
    }

    pub fn inode(&self) -> Result<u64> {
        Ok(fs::metadata(&self.directory)?.ino())
    }

    pub fn free_bytes(&self) -> Result<u64> {
        Ok(self.limit.saturating_sub(self.used()?))
    }

    /// Whether its limit was changed after the last full reading. This flushes no statistics.
    pub fn has_new_limit(&self) -> bool {
        self.settings.iter().any(|(file, known)| number_in(file) != *known)
    }

    pub fn read(&mut self) -> Result<Memory> {
        // First, so that a change during this reading calls for another.
        self.limit = self.read_limit().unwrap_or(u64::MAX);
        let (statistics, used) = self.statistics_and_usage()?;
        // The reclaim lists leave out tmpfs and locked pages, which no advice can free.
        let lists = match self.source {
            MemorySource::CgroupV1 => ["total_active_file", "total_inactive_file"],
            _ => ["active_file", "inactive_file"],
        };
        let cached = field(&statistics, lists[0])? + field(&statistics, lists[1])?;
        let (source, uses) = (self.source, self.uses(&statistics));
        Ok(Memory { source, limit: self.limit, used, cached: cached.min(used), uses })
    }

    fn uses(&self, statistics: &str) -> MemoryUses {
        let is_v1 = self.source == MemorySource::CgroupV1;
        let figure = |v1, v2| field(statistics, if is_v1 { v1 } else { v2 }).unwrap_or(0);
        let shared = figure("total_shmem", "shmem");
        MemoryUses {
            heap: figure("total_rss", "anon"),
            shared,
            locked: figure("total_unevictable", "unevictable"),
            burst: 0,
            mapped: figure("total_mapped_file", "file_mapped").saturating_sub(shared),
            refaulted: figure("total_workingset_refault_file", "workingset_refault_file")
                * kernel_page_size(),
        }
    }

    /// The two are in different files, and reclaim can take much of the cache between two reads.
    fn statistics_and_usage(&self) -> Result<(String, u64)> {
        let (mut before, mut tries) = (self.used()?, 1);
        loop {
            let (statistics, used) = (self.statistics()?, self.used()?);
            if used.abs_diff(before) <= self.limit / STEADY_SHARE || tries == MAX_TRIES {
                return Ok((statistics, used));
            }
            (before, tries) = (used, tries + 1);
        }
    }

    fn used(&self) -> Result<u64> {
        number_in(&self.usage).context(GONE)
    }

    fn statistics(&self) -> Result<String> {
        fs::read_to_string(self.directory.join("memory.stat")).context(GONE)
    }

    /// The usage at which the kernel starts to reclaim from it. Updates `settings`.
    fn read_limit(&mut self) -> Option<u64> {
        for (file, known) in &mut self.settings {
            *known = number_in(file);
        }
        match self.source {
            // Only the true root has a release agent.
            MemorySource::CgroupV1
                if self.is_top && !self.directory.join("release_agent").exists() =>
            {
                field(&self.statistics().ok()?, "hierarchical_memory_limit").ok()
            }
            _ => self.settings.iter().filter_map(|&(_, limit)| limit).min(),
        }
    }
}

fn number_in(file: &File) -> Option<u64> {
    read_start(file, &mut [0; 32]).ok()?.trim().parse().ok()
}

/// Reads a control file that holds one number. `max` and a missing file give `None`.
pub fn read_number(path: &Path) -> Option<u64> {
    number_in(&File::open(path).ok()?)
}

/// The machine's memory.
#[derive(Debug)]
pub struct HostGauge {
    meminfo: File,
    zoneinfo: PathBuf,
    /// Read on first use: `zoneinfo` is long, and takes the allocator's locks.
    reserve: Option<u64>,
}

impl HostGauge {
    pub fn open(proc_root: &Path) -> Result<Self> {
        let meminfo = File::open(proc_root.join("meminfo"))
            .context("cannot read /proc/meminfo; mount procfs on /proc")?;
        Ok(Self { meminfo, zoneinfo: proc_root.join("zoneinfo"), reserve: None })
    }

    pub fn total(&self) -> Result<u64> {
        Ok(field(read_start(&self.meminfo, &mut [0; 128])?, "MemTotal:")? * 1024)
    }

    pub fn free_bytes(&mut self) -> Result<u64> {
        let free = field(read_start(&self.meminfo, &mut [0; 128])?, "MemFree:")? * 1024;
        Ok(free.saturating_sub(self.reserve()))
    }

    pub fn read(&mut self) -> Result<Memory> {
        let mut buffer = [0; 1024];
        let meminfo = read_start(&self.meminfo, &mut buffer)?;
        let bytes = |name| field(meminfo, name).map(|kibibytes| kibibytes * 1024);
        let limit = bytes("MemTotal:")?;
        let used = limit.saturating_sub(bytes("MemFree:")?.saturating_sub(self.reserve()));
        let cached = bytes("Active(file):")? + bytes("Inactive(file):")?;
        Ok(Memory { limit, used, cached: cached.min(used), ..Memory::default() })
    }

    fn reserve(&mut self) -> u64 {
        *self.reserve.get_or_insert_with(|| {
            reserved_pages(&fs::read_to_string(&self.zoneinfo).unwrap_or_default())
                * kernel_page_size()
        })
    }
}

/// The free pages that the cache never gets: in each zone, the watermark that reclaim restores and
/// what is held back for allocations that can use no other zone.
fn reserved_pages(zoneinfo: &str) -> u64 {
    let reserved = |zone: &str| {
        let protection = zone.split_once("protection: (")?.1.split_once(')')?.0;
        let protection = protection.split(", ").filter_map(|pages| pages.parse::<u64>().ok());
        let wanted = field(zone, "high").ok()? + protection.max()?;
        Some(wanted.min(field(zone, "managed").ok()?))
    };
    zoneinfo.split("Node ").filter_map(reserved).sum()
}

fn read_start<'a>(file: &File, buffer: &'a mut [u8]) -> Result<&'a str> {
    let length = file.read_at(buffer, 0)?;
    Ok(str::from_utf8(&buffer[..length])?)
}

/// The number after `name` at the start of a line.
pub fn field(text: &str, name: &str) -> Result<u64> {
    let number = text.lines().find_map(|line| {
        let mut words = line.split_ascii_whitespace();
        (words.next()? == name).then(|| words.next()?.parse().ok())?
    });
    number.with_context(|| format!("the kernel's memory statistics lack {name}"))
}
