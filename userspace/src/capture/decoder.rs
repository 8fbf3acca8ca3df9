//! From the probes' records to events.

use std::path::PathBuf;
use std::time::Duration;

use ampd_ebpf::{
    CodeMapping, Descriptor, DiskRead, FileName, Lifecycle, Pages, StackCopy, context, flag, kind,
};
use ampd_policies::{Access, FileId, PageRange, ProcessId, Reference};
use anyhow::Result;

use super::budget::Loads;
use super::contexts::ContextResolver;
use super::files::KnownFiles;
use super::processes::LiveProcesses;
use crate::events::{CgroupEvent, CgroupId, Event, Health, Insertion, Name};
use crate::os::Locator;
use crate::os::cgroups::KnownCgroups;
use crate::os::is_alive;
use crate::os::memory::Hierarchy;
use crate::probes::Steering;
use crate::stacks::unwind::{Demand, Mapping, Namer};
use crate::support::split;
use crate::support::units::PAGE_SIZE;

const TOO_MANY_PROCESSES: &str = "Some new processes were not traced, since too many already are.";

/// What the probes saw. All but events concern advice alone.
pub enum Observation {
    Event(Event),
    /// A reference that sampling skipped. Its context is the one last seen at its call site.
    Progress(Reference),
    /// A long read that has only begun. The advisor hears of its pages as progress.
    Begun(Reference),
    /// A process outside the target used these pages.
    Foreign(PageRange),
    /// Such a process brought them into the cache, in folios of this order.
    ForeignInsertion(PageRange, u8),
    /// A fault mapped those of these pages that were cached.
    FaultAround(ProcessId, PageRange),
    /// A miss came through this descriptor, which has had no advice.
    Descriptor {
        process: ProcessId,
        file: FileId,
        number: u32,
    },
    Forked {
        parent: ProcessId,
        child: ProcessId,
    },
    /// The first process of a cgroup, and the directory that has its limits, if that is known.
    NewCgroup(CgroupId, ProcessId, Option<PathBuf>),
}

pub struct Decoder {
    steering: Steering,
    files: KnownFiles,
    processes: LiveProcesses,
    contexts: ContextResolver,
    cgroups: KnownCgroups,
    /// What has been decoded and not yet taken.
    seen: Vec<Observation>,
    /// The work since the governors last took it.
    pub(super) loads: Loads,
    /// As of the last count.
    events_lost: u64,
    /// The file named by the previous record, if it named one.
    just_named: Option<FileId>,
}

impl Decoder {
    pub fn new(steering: Steering, hierarchy: Option<Hierarchy>, demand: Demand) -> Result<Self> {
        let (processes, contexts) = (LiveProcesses::default(), ContextResolver::new(demand)?);
        Ok(Self {
            steering,
            files: KnownFiles::new(),
            processes,
            contexts,
            seen: Vec::new(),
            cgroups: KnownCgroups::new(hierarchy),
            loads: Loads::default(),
            events_lost: 0,
            just_named: None,
        })
    }

    /// Starts tracing a running process. Returns false if it has ended.
    pub fn adopt(&mut self, pid: u32) -> Result<bool> {
        self.steering.trace(pid)?;
        // An entry left for a dead process would catch whichever gets its ID next.
        if !is_alive(pid) {
            self.steering.forget_process(pid);
            return Ok(false);
        }
        self.meet(pid);
        Ok(true)
    }

    pub fn decode(&mut self, record: &[u8]) {
        // The probes and this code are built from one definition, so no record is ever short.
        let _ = match record.first() {
            Some(&kind::STACK) => split(record).map(|(copy, stack)| self.stack(&copy, stack)),
            Some(&kind::HEAP_FRAMES) => {
                split(record).map(|(header, _)| self.contexts.expect_copy(&header, record))
            }
            Some(&kind::FILE) => split(record).map(|(file, names)| self.file(&file, names)),
            Some(&kind::MAPPING) => split(record).map(|(mapping, _)| self.mapping(&mapping)),
            Some(kind::FORK..=kind::JOIN) => split(record).map(|(life, _)| self.lifecycle(&life)),
            Some(&kind::REFUSED) => return self.emit(Event::Note(TOO_MANY_PROCESSES.into())),
            Some(&kind::DISK_READ) => split(record).map(|(read, _)| self.disk_read(&read)),
            Some(&kind::DESCRIPTOR) => {
                split(record).map(|(Descriptor { pid, file, number, .. }, _)| {
                    let (process, file, number) = (ProcessId(pid), FileId(file), number as u32);
                    self.seen.push(Observation::Descriptor { process, file, number });
                })
            }
            _ => split(record).map(|(pages, _)| self.pages(&pages)),
        };
    }

    /// Ends the processes whose end the probes missed.
    pub fn reap(&mut self, thorough: bool) {
        for pid in self.processes.silently_dead(thorough) {
            self.steering.forget_process(pid);
            self.exit(pid);
        }
    }

    /// Looks for cgroups that have been removed or named.
    pub fn review_cgroups(&mut self) {
        self.cgroups.review().into_iter().for_each(|event| self.emit(Event::Cgroup(event)));
    }

    /// Exchanges an empty list for what has been decoded since the last call.
    pub fn swap_observations(&mut self, empty: &mut Vec<Observation>) {
        std::mem::swap(&mut self.seen, empty);
    }

    /// What gives the contexts their symbols.
    pub fn namer(&mut self) -> &mut Namer {
        &mut self.contexts.namer
    }

    pub fn pids(&self) -> impl Iterator<Item = u32> {
        self.processes.pids()
    }

    /// Lets one process forget the code that it no longer maps.
    pub fn prune_mappings(&mut self) {
        self.processes.prune_one();
    }

    /// Sizes the table of files for a target with this many pages of memory.
    pub fn fit_files(&mut self, pages: u64) {
        self.files.fit(pages);
    }

    pub fn locator(&self, file: FileId) -> Option<Locator> {
        self.files.locator(file)
    }

    /// The readahead size of a file's disk, in pages.
    pub fn readahead(&self, file: FileId) -> Option<u64> {
        self.files.readahead(file)
    }

    /// The controls of the probes whose records this decodes.
    pub fn steering(&mut self) -> &mut Steering {
        &mut self.steering
    }

    /// Says whether the probes have lost events since the last call.
    pub fn count_losses(&mut self) -> bool {
        let newly_lost = self.steering.events_lost().saturating_sub(self.events_lost);
        self.events_lost += newly_lost;
        self.loads.events_lost += newly_lost;
        newly_lost > 0
    }

    /// The figures on lost events and on stacks. The others are left at their defaults.
    pub fn health(&self) -> Health {
        let failures = self.contexts.failures.iter();
        Health {
            events_lost: self.events_lost,
            stacks_recognised: self.steering.counters().recognised,
            stacks_unwound: self.contexts.unwound,
            stacks_failed: failures.map(|(&why, &count)| (why, count)).collect(),
            ..Health::default()
        }
    }

    pub fn emit(&mut self, event: Event) {
        self.seen.push(Observation::Event(event));
    }

    fn disk_read(&mut self, read: &DiskRead) {
        let (context, description) = self.contexts.resolve(read.context);
        self.seen.extend(description.map(Observation::Event));
        self.loads.of(self.processes.lane(read.pid)).disk_pages += read.pages;
        let (process, waited) = (ProcessId(read.pid), Duration::from_nanos(read.nanoseconds));
        self.emit(Event::disk_read(process, context, FileId(read.file), read.pages as u32, waited));
    }

    fn pages(&mut self, record: &Pages) {
        let file = FileId(record.file);
        let range = PageRange { file, first: record.first, pages: record.pages };
        let process = ProcessId(record.pid);
        let is_new_file = self.just_named.take() == Some(file);
        let context = (record.context != context::FOREIGN).then(|| {
            let (context, description) = self.contexts.resolve(record.context);
            self.seen.extend(description.map(Observation::Event));
            context
        });
        let access = match record.kind {
            kind::FAULT => Access::Mapped,
            kind::DIRTY => Access::Write,
            _ => Access::Read,
        };
        let observation = match (record.kind, context) {
            (kind::EVICT, _) => Observation::Event(Event::Evicted(range)),
            (kind::FAULT_AROUND, _) => Observation::FaultAround(process, range),
            (kind::INSERT, _) if !self.files.note_miss(record) => return,
            (kind::INSERT, None) => Observation::ForeignInsertion(range, record.order),
            (kind::INSERT, Some(context)) => {
                let (order, is_hinted) = (record.order, record.flags & flag::HINTED != 0);
                let insertion = Insertion { process, context, range, order, is_hinted };
                Observation::Event(Event::Inserted(insertion))
            }
            (_, None) => Observation::Foreign(range),
            (_, Some(context)) => {
                let (sampling, weight) = (record.shift.into(), record.weight);
                let reference = Reference { process, context, range, access, sampling, weight };
                if record.flags & flag::COUNT_ONLY != 0 {
                    Observation::Event(Event::CountedReference(reference))
                } else if record.flags & flag::PROGRESS_ONLY == 0 {
                    let lane = self.processes.lane(record.pid);
                    if sampling >= self.steering.sampling(lane) {
                        let was_copied = context::TICKETS.contains(&record.context);
                        self.loads.of(lane).count(&reference, was_copied, is_new_file);
                    }
                    match record.flags & flag::BEGUN {
                        0 => Observation::Event(Event::Reference(reference)),
                        _ => Observation::Begun(reference),
                    }
                } else {
                    Observation::Progress(reference)
                }
            }
        };
        self.seen.push(observation);
    }

    fn stack(&mut self, copy: &StackCopy, stack: &[u8]) {
        self.meet(copy.pid);
        let (process, mounts) = (self.processes.get(copy.pid), &mut self.files.mounts);
        let description = self.contexts.unwind(copy, stack, process, mounts, &mut self.steering);
        self.seen.extend(description.map(Observation::Event));
        self.attend_to_runtimes(copy.pid);
    }

    fn attend_to_runtimes(&mut self, pid: u32) {
        let process = self.processes.get(pid);
        process.steer(pid, &mut self.steering);
        let notes = process.runtimes.all.iter_mut().filter_map(|runtime| runtime.take_note());
        self.seen.extend(notes.map(|note| Observation::Event(Event::Note(note.into()))));
    }

    fn file(&mut self, record: &FileName, names: &[u8]) {
        self.meet(record.pid);
        self.just_named = Some(FileId(record.file));
        self.files.make_room(|file| self.steering.unwatch(file));
        let path = self.files.learn(record, names, self.processes.get(record.pid).namespace);
        self.emit(Event::File { id: FileId(record.file), path });
    }

    fn mapping(&mut self, record: &CodeMapping) {
        self.meet(record.pid);
        let Some(locator) = self.files.locator(FileId(record.file)) else { return };
        let file = locator.open_by_path().or_else(|| locator.open_through_reader());
        let process = self.processes.get(record.pid);
        let code = self.contexts.binaries.code(locator.path, file, record.pid);
        let offset = record.page * PAGE_SIZE;
        process.map(record.pid, Mapping { start: record.start, end: record.end, offset, code });
        self.attend_to_runtimes(record.pid);
    }

    fn lifecycle(&mut self, record: &Lifecycle) {
        let pid = record.pid;
        let command: Name = record.command.split(|&byte| byte == 0).next().unwrap_or(&[]).into();
        match record.kind as u8 {
            kind::FORK => self.processes.fork(record.parent, pid),
            kind::EXEC => {
                self.steering.forget_runtimes(pid);
                self.processes.get(pid).exec(pid, command);
            }
            kind::JOIN => {
                self.meet(pid);
                return self.place(pid, CgroupId(record.cgroup));
            }
            _ => return self.exit(pid),
        }
        self.describe(pid);
        self.place(pid, CgroupId(record.cgroup));
        if record.kind as u8 == kind::FORK {
            let (parent, child) = (ProcessId(record.parent), ProcessId(pid));
            self.seen.push(Observation::Forked { parent, child });
        }
    }

    fn place(&mut self, pid: u32, cgroup: CgroupId) {
        if std::mem::replace(&mut self.processes.get(pid).cgroup, cgroup) == cgroup {
            return;
        }
        let process = ProcessId(pid);
        if let Some(names) = self.cgroups.meet(cgroup, pid) {
            self.emit(Event::Cgroup(names));
            self.seen.push(Observation::NewCgroup(
                cgroup,
                process,
                self.cgroups.memory_directory(cgroup),
            ));
        }
        self.emit(Event::Cgroup(CgroupEvent::Placed(process, cgroup)));
    }

    /// Learns of a process from procfs, unless it is known.
    fn meet(&mut self, pid: u32) {
        if !self.processes.contains(pid) {
            let process = self.processes.get(pid);
            process.read_maps(pid, &mut self.contexts.binaries, &mut self.files.mounts);
            self.describe(pid);
        }
    }

    fn describe(&mut self, pid: u32) {
        let command = self.processes.get(pid).command.clone();
        self.emit(Event::Process { id: ProcessId(pid), command });
        self.attend_to_runtimes(pid);
    }

    fn exit(&mut self, pid: u32) {
        if self.processes.remove(pid) {
            self.steering.forget_runtimes(pid);
            self.emit(Event::Exit(ProcessId(pid)));
        }
    }
}
