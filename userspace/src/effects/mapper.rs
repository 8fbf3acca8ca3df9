//! Reclaiming pages that a process has mapped.

use std::os::fd::{AsRawFd, OwnedFd};

use ampd_policies::{FileId, PageRange, ProcessId};
use rustix::process::{Pid, PidfdFlags, pidfd_open};

use super::calls::bytes;
use crate::events::Locator;
use crate::os::maps::{self, MapsLine};
use crate::support::proc_paths::proc_path;

/// Where one process maps one file.
pub struct Mapper {
    pub stream: (ProcessId, FileId),
    pidfd: OwnedFd,
    /// Without their paths.
    mappings: Vec<MapsLine<'static>>,
}

impl Mapper {
    pub fn of(stream @ (process, _): (ProcessId, FileId), file: &Locator) -> Option<Self> {
        let pidfd = pidfd_open(Pid::from_raw(process.0 as i32)?, PidfdFlags::empty()).ok()?;
        let text = maps::read(process.0);
        let lines =
            maps::parse(&text).filter(|line| file.is_mapped_by(line) && !line.privately_writable);
        let mappings = lines.map(|it| MapsLine { path: b"", ..it }).collect();
        Some(Self { stream, pidfd, mappings })
    }

    /// Whether these pages of the file are still mapped where they were. Reading all of a process's
    /// mappings again costs far more than the advice does.
    pub fn still_maps(&self, file: &Locator, range: PageRange) -> bool {
        let link = |it: &MapsLine| {
            proc_path(self.stream.0.0, &format!("map_files/{:x}-{:x}", it.start, it.end))
        };
        let mut found = self.overlaps(range).peekable();
        found.peek().is_some() && found.all(|(mapping, ..)| file.is_at(link(mapping)))
    }

    /// Unmaps and reclaims pages of the file, unless another process maps them too.
    pub fn page_out(&self, range: PageRange) {
        for (mapping, from, to) in self.overlaps(range) {
            let address = (mapping.start + (from - mapping.offset)) as *mut libc::c_void;
            let pages = libc::iovec { iov_base: address, iov_len: (to - from) as usize };
            let (call, pidfd) = (libc::SYS_process_madvise, self.pidfd.as_raw_fd());
            // SAFETY: the kernel reads one `iovec`, whose address lies in the other process.
            unsafe { libc::syscall(call, pidfd, &pages, 1usize, libc::MADV_PAGEOUT, 0) };
        }
    }

    /// Each mapping that holds part of a range, with the file offsets at which that begins and ends.
    fn overlaps(&self, range: PageRange) -> impl Iterator<Item = (&MapsLine<'_>, u64, u64)> {
        let (offset, length) = bytes(range);
        let end = offset.saturating_add(length);
        let parts = self
            .mappings
            .iter()
            .map(move |it| (it, offset.max(it.offset), end.min(it.offset + (it.end - it.start))));
        parts.filter(|(_, from, to)| from < to)
    }
}
