//! Turning one process's readahead on some files off, and on again.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind};
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{Advice, fadvise};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};
use serde::{Deserialize, Serialize};

use super::remote::Remote;
use crate::events::Locator;
use crate::os::maps;
use crate::support::proc_paths::proc_path;

/// The ways in which a process reaches a file.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Handles {
    pub file: Locator,
    /// Whether its mappings of the file are meant, all of them.
    pub is_mapped: bool,
    pub descriptors: Vec<u32>,
}

/// A mapping, with the advice that it has had.
pub struct Mapping {
    addresses: Range<u64>,
    is_random: bool,
    is_sequential: bool,
    is_code: bool,
}

/// The process's mappings of these files.
pub fn mappings(pid: u32, of: &[&Handles]) -> Result<Vec<Mapping>> {
    let smaps = match File::open(proc_path(pid, "smaps")) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("ampd may not see its mappings")
        }
        // Else the process has ended, and has none.
        smaps => smaps.ok(),
    };
    let is_wanted =
        |line: &maps::MapsLine| of.iter().any(|it| it.is_mapped && it.file.is_mapped_by(line));
    let is_any_mapped = of.iter().any(|it| it.is_mapped);
    let maps = if is_any_mapped { maps::read(pid) } else { Vec::new() };
    let count = maps::parse(&maps).filter(is_wanted).count();
    let lines = smaps.into_iter().flat_map(|file| BufReader::new(file).split(b'\n'));
    let mut current = None;
    let found = lines.map_while(Result::ok).filter_map(|line| {
        if let Some(flags) = line.strip_prefix(b"VmFlags:") {
            let has = |flag: &[u8]| flags.split(|&byte| byte == b' ').any(|it| it == flag);
            let addresses = current.take()?;
            let [is_random, is_sequential, is_code] = [b"rr", b"sr", b"ex"].map(|it| has(it));
            return Some(Mapping { addresses, is_random, is_sequential, is_code });
        }
        if let Some(header) = maps::parse(&line).next() {
            current = is_wanted(&header).then_some(header.start..header.end);
        }
        None
    });
    // The kernel walks the page tables of each mapping that is read, so stop at the last.
    Ok(found.take(count).collect())
}

/// Fails if the mappings are to be left alone. `is_ours` says that random access was our choice.
pub fn check_tunable(mappings: &[Mapping], is_ours: bool) -> Result<()> {
    // The kernel has rules of its own for reading code ahead.
    ensure!(!mappings.iter().any(|it| it.is_code), "the file holds the program's code");
    let is_advised = |it: &Mapping| it.is_sequential || (it.is_random && !is_ours);
    ensure!(
        !mappings.iter().any(is_advised),
        "the program has given its own advice on that mapping"
    );
    Ok(())
}

/// Returns the longest that a thread was held.
pub fn set_mappings(pid: u32, mappings: &[Mapping], is_off: bool) -> Result<Duration> {
    let is_due = |it: &&Mapping| it.is_random != is_off && !it.is_sequential && !it.is_code;
    let mut due = mappings.iter().filter(is_due).peekable();
    if due.peek().is_none() {
        return Ok(Duration::ZERO);
    }
    let mut remote = Remote::open(pid)?;
    for Mapping { addresses, .. } in due {
        // The link exists only while a mapping has just these bounds.
        let link = proc_path(pid, &format!("map_files/{:x}-{:x}", addresses.start, addresses.end));
        let Ok(name) = fs::read_link(&link) else { continue };
        let is_still_mapped = || fs::read_link(&link).is_ok_and(|now| now == name);
        let advice = if is_off { libc::MADV_RANDOM } else { libc::MADV_NORMAL };
        remote.madvise(addresses.clone(), advice, &is_still_mapped)?;
    }
    Ok(remote.longest_hold)
}

/// Works on a copy of each descriptor, which shares its setting. No copy is kept, since it would
/// keep the file's locks. Returns whether any was still open.
pub fn set_descriptors(pid: u32, handles: &Handles, is_off: bool) -> Result<bool> {
    let mut is_open = false;
    for &number in &handles.descriptors {
        if !handles.file.is_at(proc_path(pid, &format!("fd/{number}"))) {
            continue;
        }
        let process =
            pidfd_open(Pid::from_raw(pid as i32).context("no process")?, PidfdFlags::empty())?;
        let copy = match pidfd_getfd(process, number as i32, PidfdGetfdFlags::empty()) {
            Err(rustix::io::Errno::BADF) => continue,
            copy => copy.context("ampd may not copy its descriptors")?,
        };
        if handles.file.is_open_as(&copy) {
            fadvise(copy, 0, None, if is_off { Advice::Random } else { Advice::Normal })?;
            is_open = true;
        }
    }
    Ok(is_open)
}
