//! The live processes of the target, and the code mapped in each.

use std::time::{Duration, Instant};

use ampd_ebpf::lane_of;
use ampd_policies::Map;

use crate::events::{CgroupId, Name};
use crate::os::maps::{self, MapsLine};
use crate::os::mounts::{Mounts, Namespace};
use crate::os::{Locator, is_alive};
use crate::probes::Steering;
use crate::stacks::runtimes::Runtimes;
use crate::stacks::unwind::{Binaries, Code, Mapping, Space};
use crate::support::proc_paths::proc_path;

/// A process's mappings are read from procfs at most this often.
const RELOAD_AFTER: Duration = Duration::from_millis(250);

pub struct Process {
    pub command: Name,
    pub namespace: Namespace,
    /// Zero until the probes have said.
    pub cgroup: CgroupId,
    pub space: Space,
    pub runtimes: Runtimes,
    /// How many of those the probes have been told of.
    steered: usize,
    maps_read_at: Option<Instant>,
}

impl Process {
    /// A process met in mid-life, or one whose birth was among lost events.
    fn found(pid: u32) -> Self {
        let command = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
        Self {
            command: command.strip_suffix(b"\n").unwrap_or(&command).into(),
            namespace: Namespace::of(pid).or(Namespace::of(std::process::id())).unwrap_or_default(),
            cgroup: CgroupId::default(),
            space: Space::default(),
            runtimes: Runtimes::new(pid),
            steered: 0,
            maps_read_at: None,
        }
    }

    /// Starts a new program. If it has already ended, it keeps the namespace that it inherited.
    pub fn exec(&mut self, pid: u32, command: Name) {
        self.command = command;
        (self.space, self.runtimes, self.steered) = (Space::default(), Runtimes::new(pid), 0);
        self.maps_read_at = None;
        self.namespace = Namespace::of(pid).unwrap_or(self.namespace);
    }

    pub fn map(&mut self, pid: u32, mapping: Mapping) {
        self.runtimes.meet(pid, &mapping);
        self.space.insert(mapping);
    }

    /// Tells the probes of runtimes that are new to them.
    pub fn steer(&mut self, pid: u32, steering: &mut Steering) {
        if std::mem::replace(&mut self.steered, self.runtimes.all.len()) != self.steered {
            self.runtimes
                .all
                .iter()
                .filter_map(|it| it.python_layout())
                .for_each(|it| steering.teach_python(pid, it));
        }
    }

    /// Adds the mappings that the probes have not reported: those made before ampd attached, and
    /// generated code. Returns false if they were read too recently to try again.
    pub fn read_maps(&mut self, pid: u32, binaries: &mut Binaries, mounts: &mut Mounts) -> bool {
        if self.maps_read_at.is_some_and(|read_at| read_at.elapsed() < RELOAD_AFTER) {
            return false;
        }
        self.maps_read_at = Some(Instant::now());
        let text = maps::read(pid);
        self.forget_unmapped(&text);
        for line in maps::parse(&text).filter(|line| line.executable) {
            let known = self.space.find(line.start).map(|mapping| &mapping.code);
            if matches!(known, Some(Code::Binary(_) | Code::Unreadable(_))) {
                continue;
            }
            let (code, offset) = if line.inode == 0 {
                (Code::Generated, line.start)
            } else {
                let is_fuse = mounts.table(self.namespace, pid).is_fuse(line.device);
                let file = if is_fuse { None } else { open_mapped(pid, &line) };
                (binaries.code(line.path.into(), file, pid), line.offset)
            };
            self.map(pid, Mapping { start: line.start, end: line.end, offset, code });
        }
        true
    }

    /// Lets go of binaries that have been unloaded, whose descriptors would block unmounting.
    fn forget_unmapped(&mut self, maps: &[u8]) {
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

/// At most as many as the probes' table of traced processes holds.
#[derive(Default)]
pub struct LiveProcesses {
    live: Map<u32, Process>,
    /// Processes that procfs showed to be dead at the last check.
    suspects: Vec<u32>,
    /// The process whose mappings were last pruned.
    pruned: u32,
}

impl LiveProcesses {
    pub fn contains(&self, pid: u32) -> bool {
        self.live.contains_key(&pid)
    }

    pub fn pids(&self) -> impl Iterator<Item = u32> {
        self.live.keys().copied()
    }

    /// Where the probes find a process's sampling rate.
    pub fn lane(&self, pid: u32) -> usize {
        lane_of(self.live.get(&pid).map_or(0, |process| process.cgroup.0))
    }

    pub fn get(&mut self, pid: u32) -> &mut Process {
        self.live.entry(pid).or_insert_with(|| Process::found(pid))
    }

    pub fn fork(&mut self, parent: u32, child: u32) {
        let copy = self.live.get(&parent).map(|parent| Process {
            command: parent.command.clone(),
            space: parent.space.clone(),
            runtimes: parent.runtimes.for_child(child),
            steered: 0,
            cgroup: CgroupId::default(),
            ..*parent
        });
        self.live.insert(child, copy.unwrap_or_else(|| Process::found(child)));
    }

    pub fn remove(&mut self, pid: u32) -> bool {
        self.live.remove(&pid).is_some()
    }

    /// Prunes the mappings of one process, and of the next on the next call.
    pub fn prune_one(&mut self) {
        let next = self.pids().min_by_key(|&pid| (pid <= self.pruned, pid));
        if let Some(pid) = next {
            self.pruned = pid;
            self.get(pid).forget_unmapped(&maps::read(pid));
        }
    }

    /// Finds processes whose end the probes missed: they died during attach, or the event was lost.
    ///
    /// A process must be dead at two checks in a row, so that its last records have been read.
    /// Unless `thorough`, this stops at the first live process, which is enough to know that the
    /// target lives.
    pub fn silently_dead(&mut self, thorough: bool) -> Vec<u32> {
        let mut dead = Vec::new();
        for &pid in self.live.keys() {
            if !is_alive(pid) {
                dead.push(pid);
            } else if !thorough {
                break;
            }
        }
        let before = std::mem::replace(&mut self.suspects, dead.clone());
        dead.retain(|pid| before.contains(pid));
        dead
    }
}
