//! Answering inquiries, by reading procfs, binaries and the target's memory. No lock is held meanwhile.

use std::path::Path;

use ampd_ebpf::{CodeMapping, StackCopy, copy};
use ampd_policies::{ContextId, Map, ProcessId};
use lru::LruCache;
use parking_lot::Mutex;

use super::files;
use super::inquiry::{About, Fact, FileRecord, Inquiry, Unwound};
use super::process::Process;
use crate::events::{Event, Locator, Name, StackFailure};
use crate::os::maps;
use crate::os::mounts::{Mounts, Namespace};
use crate::probes::{KnownStack, RegisterLayout};
use crate::stacks::unwind::{Binaries, Mapping, Request, Sample, Walk};
use crate::support::command_line::without_secrets;
use crate::support::proc_paths::proc_path;
use crate::support::units::PAGE_SIZE;

/// A context that has fallen out of this many is described again.
const MAX_DESCRIBED: usize = 57_000;
/// Only this many words of a command line are looked up.
const MAX_WORDS: usize = 64;

/// What only some runs need to know of a process.
pub struct Extras {
    pub command_lines: bool,
    pub follow_links: Option<Box<FollowLinks>>,
}

/// Finds where the links in rules lead for a process, which may have met a new file.
type FollowLinks = dyn Fn(u32, Option<&Name>) + Send + Sync;

pub struct Inspector {
    extras: Extras,
    registers: RegisterLayout,
    own_namespace: Namespace,
    /// A process is taken out of this while it is looked at, and so are the mounts.
    processes: Mutex<Map<u32, Box<Process>>>,
    mounts: Mutex<Option<Mounts>>,
    binaries: Binaries,
    described: Mutex<LruCache<ContextId, ()>>,
}

impl Inspector {
    pub fn new(registers: RegisterLayout, extras: Extras) -> Self {
        let own_namespace = Namespace::of(std::process::id()).unwrap_or_default();
        let (processes, mounts, binaries) = Default::default();
        let described = crate::support::recent(MAX_DESCRIBED).into();
        Self { extras, registers, own_namespace, processes, mounts, binaries, described }
    }

    pub fn answer(&self, Inquiry { pid, about }: Inquiry) -> Vec<Fact> {
        let (known, mut facts) = (self.take_out(pid), Vec::new());
        let is_new = known.is_none() || matches!(about, About::Fork { .. } | About::Exec(..));
        let mut process = match (&about, known) {
            (&About::End(exit), _) => return vec![Fact::Ended(pid, exit)],
            (About::Links | About::Unmapping | About::OpenFiles, None) => return facts,
            (About::Exec(command, _), old) => {
                facts.push(Fact::Replaced(pid));
                let namespace = old.map_or(self.own_namespace, |it| it.namespace);
                Process::new(pid, command.clone(), namespace).into()
            }
            (&About::Fork { parent, .. }, _) if let Some(process) = self.take_out(parent) => {
                let child = process.fork(pid);
                self.processes.lock().insert(parent, process);
                child.into()
            }
            (_, Some(process)) if !is_new => process,
            _ => Process::found(pid, self.own_namespace, &self.binaries).into(),
        };
        if is_new || matches!(about, About::Links) {
            self.extras.follow_links.iter().for_each(|follow| follow(pid, None));
        }
        if is_new && process.namespace != self.own_namespace {
            self.read_mounts(if let About::Fork { parent, .. } = about { parent } else { pid });
        }
        if is_new {
            let (id, command) = (ProcessId(pid), process.command.clone());
            let line = self.extras.command_lines.then(|| Event::CommandLine(id, command_line(pid)));
            facts.extend([Event::Process { id, command }].into_iter().chain(line).map(Fact::Event));
        }
        self.look_into(pid, about, &mut process, &mut facts);
        process.report_runtimes(&mut facts);
        self.processes.lock().insert(pid, process);
        facts
    }

    fn take_out(&self, pid: u32) -> Option<Box<Process>> {
        self.processes.lock().remove(&pid)
    }

    fn look_into(&self, pid: u32, about: About, process: &mut Process, facts: &mut Vec<Fact>) {
        match about {
            About::Stack(copy, stack, heap_frames) => {
                let registers = self.registers.registers(&copy.registers);
                let faulted = self.registers.faulted(&copy.registers);
                let sample =
                    Sample { registers, stack: &stack, heap_frames: &heap_frames, faulted };
                self.unwind(&copy, &sample, process, facts);
            }
            About::File(record) => {
                let found = self.locate(&record, process);
                self.extras.follow_links.iter().for_each(|follow| follow(pid, Some(&found.0)));
                facts.push(Fact::Event(files::describe(&record.0, found)));
            }
            About::Mapping(CodeMapping { start, end, page, .. }, record) => {
                let (_, Some(locator)) = self.locate(&record, process) else { return };
                let file = locator.open();
                let code = self.binaries.code(locator.path, file, pid);
                process.map(Mapping { start, end, offset: page * PAGE_SIZE, code });
            }
            About::Fork { parent, cgroup } => {
                let forked = Event::Forked { parent: ProcessId(parent), child: ProcessId(pid) };
                facts.extend([Fact::InCgroup(pid, cgroup), Fact::Event(forked)]);
            }
            About::Exec(_, cgroup) | About::Arrival(Some(cgroup)) => {
                facts.push(Fact::InCgroup(pid, cgroup))
            }
            About::Unmapping => process.forget_unmapped(&maps::read(pid)),
            About::OpenFiles => {
                facts.extend(files::uncached(pid).into_iter().flatten().map(Fact::Event))
            }
            About::Arrival(None) | About::Links | About::End(_) => {}
        }
    }

    fn locate(&self, record: &FileRecord, process: &Process) -> (Name, Option<Locator>) {
        self.with_mounts(|it| files::locate(record, [self.own_namespace, process.namespace], it))
    }

    /// A container's readers may all be too short-lived to ask, but their parent is not.
    fn read_mounts(&self, pid: u32) {
        if let Some(namespace) = Namespace::of(pid) {
            self.with_mounts(|it| _ = it.table(namespace, pid));
        }
    }

    fn with_mounts<T>(&self, work: impl FnOnce(&mut Mounts) -> T) -> T {
        let mut mounts = self.mounts.lock().take().unwrap_or_default();
        let result = work(&mut mounts);
        *self.mounts.lock() = Some(mounts);
        result
    }

    fn unwind(
        &self,
        copy: &StackCopy,
        sample: &Sample,
        process: &mut Process,
        facts: &mut Vec<Fact>,
    ) {
        let mut walk = Walk::of(&process.space, &mut process.runtimes.all, sample);
        let mut is_final = !walk.met_unknown_address;
        if !is_final && process.read_maps(&self.binaries) {
            walk = Walk::of(&process.space, &mut process.runtimes.all, sample);
            is_final = true;
        }
        let (context, failure) = (walk.context(), walk.runtime_failure.or(walk.failure));
        // What could not be read now may be read next time.
        let known = KnownStack::of(copy.site, context, &walk.witness, sample)
            .filter(|_| is_final && failure != Some(StackFailure::UnreadableRuntime));
        let request = || Request::new(context, &walk, copy.pid);
        let is_handoff = copy.flags & copy::HANDOFF != 0;
        facts.extend(is_handoff.then(|| Fact::Caller(copy.pid, context, request().unnamed())));
        let naming =
            (!is_handoff && self.described.lock().put(context, ()).is_none()).then(request);
        let (flags, is_managed) = (copy.flags, process.runtimes.is_managed());
        let (ticket, failure) = (copy.ticket, failure.filter(|_| !is_handoff));
        facts.push(Fact::Stack(
            Unwound { ticket, context, failure, known, naming, flags, is_managed }.into(),
        ));
    }
}

fn command_line(pid: u32) -> Name {
    lasting_part(pid, &std::fs::read(proc_path(pid, "cmdline")).unwrap_or_default()).into()
}

/// What may be saved of a command line. Even a hash of a password would let it be guessed.
fn lasting_part(pid: u32, line: &[u8]) -> Vec<u8> {
    let is_file = |path: &Path| {
        let (start, rest) = path.strip_prefix("/").map_or(("cwd", path), |rest| ("root", rest));
        proc_path(pid, start).join(rest).symlink_metadata().is_ok()
    };
    without_secrets(line.split(|&byte| byte == 0).take(MAX_WORDS), is_file)
}

#[test]
fn files_are_sought_where_the_process_is_and_other_arguments_are_not_saved() {
    let line = b"tool\0--key\0hunter2\0Cargo.toml\0/etc\0";
    assert_eq!(lasting_part(std::process::id(), line), b"tool Cargo.toml /etc");
}
