//! Explaining reads that the probes cannot see, so that silence is not mistaken for idleness.

use std::time::Duration;

use crate::os::MountTable;
use crate::support::proc_paths::proc_path;
use crate::support::text::safe;

/// Open files are looked at after this long, and then at intervals that double up to the second.
const FIRST_INTERVAL: Duration = Duration::from_millis(20);
const LAST_INTERVAL: Duration = Duration::from_secs(30);
const MAX_PROCESSES: usize = 8;
const MAX_DESCRIPTORS: usize = 128;

pub struct BlindSpots {
    due: Duration,
    told_of_direct: bool,
    told_of_tmpfs: bool,
}

impl BlindSpots {
    pub fn new() -> Self {
        Self { due: FIRST_INTERVAL, told_of_direct: false, told_of_tmpfs: false }
    }

    /// Notes on the files that these processes have open, each kind at most once.
    pub fn survey(&mut self, elapsed: Duration, pids: impl Iterator<Item = u32>) -> Vec<String> {
        let mut notes = Vec::new();
        if elapsed >= self.due {
            self.due = elapsed + elapsed.min(LAST_INTERVAL);
            for pid in pids.take(MAX_PROCESSES) {
                self.survey_process(pid, &mut notes);
            }
        }
        notes
    }

    /// The note for disk reads that put nothing in the cache, unless O_DIRECT has been explained.
    pub fn uncached_reads(&mut self) -> Option<String> {
        let note = "some disk reads bypassed the page cache, as O_DIRECT and swap do; \
                    advice does not apply to them";
        (!std::mem::replace(&mut self.told_of_direct, true)).then(|| note.into())
    }

    /// Reads only procfs, never the files: one could be on a filesystem that does not answer.
    fn survey_process(&mut self, pid: u32, notes: &mut Vec<String>) -> Option<()> {
        let (mounts, directory) = (MountTable::of(pid)?, proc_path(pid, ""));
        for link in std::fs::read_dir(directory.join("fd")).ok()?.flatten().take(MAX_DESCRIPTORS) {
            let Ok(path) = std::fs::read_link(link.path()) else { continue };
            let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
            if !path.is_absolute() || is_device {
                continue;
            }
            let info = directory.join("fdinfo").join(link.file_name());
            let info = std::fs::read_to_string(info).unwrap_or_default();
            let field = |name| info.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
            let flags = field("flags:").and_then(|flags| i32::from_str_radix(flags, 8).ok());
            let Some(flags) = flags.filter(|flags| flags & libc::O_ACCMODE != libc::O_WRONLY)
            else {
                continue;
            };
            let path = safe(path.as_os_str().as_encoded_bytes());
            if flags & libc::O_DIRECT != 0 && !std::mem::replace(&mut self.told_of_direct, true) {
                notes.push(format!(
                    "{path} is open with O_DIRECT: its reads bypass the page cache, \
                     so they are not profiled and advice does not apply"
                ));
            }
            let mount = field("mnt_id:").and_then(|id| id.parse().ok());
            let is_in_memory = mount.is_some_and(|id| mounts.is_tmpfs(id));
            if is_in_memory && !std::mem::replace(&mut self.told_of_tmpfs, true) {
                notes.push(format!(
                    "{path} is on tmpfs: it lives in memory and is never read from disk, \
                     so its reads are not profiled and advice does not apply"
                ));
            }
        }
        Some(())
    }
}
