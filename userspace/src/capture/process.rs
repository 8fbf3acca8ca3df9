//! A live process of the target, and the code mapped in it.

use std::time::{Duration, Instant};

use super::inquiry::Fact;
use crate::events::{Event, Locator, Name};
use crate::os::maps::{self, MapsLine};
use crate::os::{MountTable, Namespace};
use crate::stacks::runtimes::Runtimes;
use crate::stacks::unwind::{Binaries, Code, Mapping, Space};
use crate::support::proc_paths::proc_path;

/// A process's mappings are read from procfs at most this often.
const RELOAD_AFTER: Duration = Duration::from_millis(250);

pub struct Process {
    pid: u32,
    pub command: Name,
    pub namespace: Namespace,
    pub space: Space,
    pub runtimes: Runtimes,
    /// How many of those the probes have been told of.
    reported: usize,
    maps_read_at: Option<Instant>,
}

impl Process {
    /// A process that has just started a program. If it has ended too, it is taken to be in `namespace`.
    pub fn new(pid: u32, command: Name, namespace: Namespace) -> Self {
        let (namespace, runtimes) = (Namespace::of(pid).unwrap_or(namespace), Runtimes::new(pid));
        let space = Space::default();
        Self { pid, command, namespace, space, runtimes, reported: 0, maps_read_at: None }
    }

    /// A process met in mid-life, or one whose birth was among lost events.
    pub fn found(pid: u32, namespace: Namespace, binaries: &Binaries) -> Self {
        let command = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        let mut process =
            Self::new(pid, command.strip_suffix(b"\n").unwrap_or(&command).into(), namespace);
        process.read_maps(binaries);
        process
    }

    pub fn fork(&self, pid: u32) -> Self {
        let (command, space) = (self.command.clone(), self.space.clone());
        Self { pid, command, space, runtimes: self.runtimes.for_child(pid), reported: 0, ..*self }
    }

    pub fn map(&mut self, mapping: Mapping) {
        self.runtimes.meet(self.pid, &mapping);
        self.space.insert(mapping);
    }

    /// What the probes and the user have yet to hear of its runtimes.
    pub fn report_runtimes(&mut self, facts: &mut Vec<Fact>) {
        let (is_managed, all) = (self.runtimes.is_managed(), &mut self.runtimes.all);
        if std::mem::replace(&mut self.reported, all.len()) != all.len() {
            let layout = all.iter().find_map(|runtime| runtime.python_layout());
            facts.extend(is_managed.then_some(Fact::Managed(self.pid, layout)));
        }
        let notes = all.iter_mut().filter_map(|runtime| runtime.take_note());
        facts.extend(notes.map(|note| Fact::Event(Event::Note(note.into()))));
    }

    /// Adds the mappings that the probes have not reported: those made before ampd attached, and
    /// generated code. Returns false if they were read too recently to try again.
    pub fn read_maps(&mut self, binaries: &Binaries) -> bool {
        if self.maps_read_at.is_some_and(|read_at| read_at.elapsed() < RELOAD_AFTER) {
            return false;
        }
        self.maps_read_at = Some(Instant::now());
        let (pid, text) = (self.pid, maps::read(self.pid));
        let mounts = std::cell::LazyCell::new(|| MountTable::of(pid).unwrap_or_default());
        self.forget_unmapped(&text);
        for line in maps::parse(&text).filter(|line| line.executable) {
            let known = self.space.find(line.start).map(|mapping| &mapping.code);
            if matches!(known, Some(Code::Binary(_) | Code::Unreadable(_))) {
                continue;
            }
            let (code, offset) = if line.inode == 0 {
                (Code::Generated, line.start)
            } else {
                // Only a filesystem with no device of its own has this major number.
                let is_fuse = line.device >> 20 == 0 && mounts.is_fuse(line.device);
                let file = if is_fuse { None } else { open_mapped(pid, &line) };
                (binaries.code(line.path.into(), file, pid), line.offset)
            };
            self.map(Mapping { start: line.start, end: line.end, offset, code });
        }
        true
    }

    /// Lets go of binaries that have been unloaded, whose descriptors would block unmounting.
    pub fn forget_unmapped(&mut self, maps: &[u8]) {
        let files = maps::parse(maps).filter(|line| line.executable && line.inode != 0);
        let mapped: Vec<_> = files.map(|line| line.start..line.end).collect();
        // A process that has ended shows none, and its last records may be still to come.
        if !mapped.is_empty() {
            self.space.retain(|mapping| {
                let after = mapped.partition_point(|range| range.end <= mapping.start);
                mapped.get(after).is_some_and(|range| range.start < mapping.end)
                    || matches!(mapping.code, Code::Generated)
            });
        }
    }
}

fn open_mapped(pid: u32, line: &MapsLine) -> Option<std::fs::File> {
    let MapsLine { start, end, device, inode, .. } = *line;
    let path = line.path.into();
    let locator =
        Locator { path, under_reader: true, reader: pid, device, inode, generation: None };
    // Following `map_files` takes a capability that ampd may have been started without.
    let link = proc_path(pid, &format!("map_files/{start:x}-{end:x}"));
    locator.open_link(link).or_else(|| locator.open_by_path())
}
