//! Decoding the probes' records. This makes no system call, and leaves nothing out.

use std::collections::VecDeque;
use std::time::Duration;

use ampd_ebpf::{
    CodeMapping, Descriptor, DiskRead, Handoff, Lifecycle, Outsider, Pages, PythonStack, StackCopy,
    context, flag, kind,
};
use ampd_policies::{Access, ContextId, FileId, Map, PageRange, ProcessId, Reference};

use super::inquiry::{About, Exit, FileRecord, Inquiry};
use crate::events::{Cause, CgroupEvent, CgroupId, Event, Insertion, Name};
use crate::support::split;

const TOO_MANY_PROCESSES: &str = "Some new processes were not traced, since too many already are.";
/// Some records come in pairs, but other processors' may lie between: at most about this many.
const MAX_APART: usize = 1024;
const MAX_PLACES: usize = 14_000;

pub enum Decoded {
    /// Its context may be a ticket, or one of the probes' other special values.
    Event(Event),
    Inquiry(Inquiry),
}

#[derive(Default)]
pub struct Decoder {
    /// Records of frames on the heap that await their stacks, by call site. The latest is first.
    heap_frames: VecDeque<(u64, Vec<u8>)>,
    /// A mapping of code follows the record of its file.
    files: VecDeque<FileRecord>,
    /// The cgroup in each process's latest record.
    places: Map<u32, u64>,
}

impl Decoder {
    /// What must come before a record that is from another cgroup than its process's last. The threads
    /// of one process may be in several.
    pub fn placement(&mut self, record: &[u8]) -> Option<Event> {
        let (pid, cgroup) = match *record.first()? {
            kind::READ..=kind::INSERT => {
                split::<Pages>(record).map(|(it, _)| (it.pid, it.cgroup))?
            }
            kind::DISK_READ => split::<DiskRead>(record).map(|(it, _)| (it.pid, it.cgroup))?,
            kind::FORK..=kind::JOIN => {
                self.places.remove(&split::<Lifecycle>(record)?.0.pid);
                return None;
            }
            _ => return None,
        };
        if self.places.len() >= MAX_PLACES {
            self.places.clear();
        }
        (cgroup != 0 && self.places.insert(pid, cgroup) != Some(cgroup))
            .then_some(Event::Cgroup(CgroupEvent::Placed(ProcessId(pid), CgroupId(cgroup))))
    }

    /// None for a record that only serves the next.
    pub fn decode(&mut self, record: &[u8]) -> Option<Decoded> {
        let ask = |pid, about| Decoded::Inquiry(Inquiry { pid, about });
        Some(match *record.first()? {
            kind::HEAP_FRAMES => {
                let (PythonStack { site, .. }, _) = split(record)?;
                self.heap_frames.truncate(MAX_APART);
                self.heap_frames.push_front((site, record.to_vec()));
                return None;
            }
            kind::STACK => {
                let (copy, bytes) = split::<StackCopy>(record)?;
                let awaited = self.heap_frames.iter().position(|(site, _)| *site == copy.site);
                let (_, frames) =
                    awaited.and_then(|it| self.heap_frames.remove(it)).unwrap_or_default();
                ask(copy.pid, About::Stack(copy.into(), bytes.into(), frames))
            }
            kind::FILE => {
                let file = FileRecord::new(split(record).map(|(it, names)| (it, names.into()))?);
                self.files.truncate(MAX_APART);
                self.files.push_front(file.clone());
                ask(file.0.pid, About::File(file))
            }
            kind::MAPPING => {
                let (mapping, _) = split::<CodeMapping>(record)?;
                let is_its =
                    |it: &&FileRecord| (it.0.file, it.0.pid) == (mapping.file, mapping.pid);
                ask(mapping.pid, About::Mapping(mapping, self.files.iter().find(is_its)?.clone()))
            }
            kind::FORK..=kind::JOIN => Decoded::Inquiry(lifecycle(split(record)?.0)),
            kind::REFUSED => Decoded::Event(Event::Note(TOO_MANY_PROCESSES.into())),
            kind::DISK_READ => {
                let (DiskRead { cause, pid, file, context, pages, nanoseconds, .. }, _) =
                    split(record)?;
                let subject = (ProcessId(pid), ContextId(context), FileId(file));
                let stall = (Cause::numbered(cause.into()), Duration::from_nanos(nanoseconds));
                Decoded::Event(Event::disk_use(subject, pages as u32, stall))
            }
            kind::OUTSIDER => {
                let (Outsider { pid, pages, cgroup, command, .. }, _) = split(record)?;
                let (process, cgroup, command) = (ProcessId(pid), CgroupId(cgroup), name(&command));
                Decoded::Event(Event::Outsider { process, cgroup, command, pages })
            }
            kind::HANDOFF => {
                let (Handoff { step, pid, tid: thread, context, .. }, _) = split(record)?;
                let (process, context) = (ProcessId(pid), ContextId(context));
                Decoded::Event(Event::Handoff { process, thread, step, context })
            }
            kind::DESCRIPTOR => {
                let (Descriptor { pid, file, number, .. }, _) = split(record)?;
                let (process, file, number) = (ProcessId(pid), FileId(file), number as u32);
                Decoded::Event(Event::Descriptor { process, file, number })
            }
            _ => Decoded::Event(pages(split(record)?.0)),
        })
    }
}

fn name(padded: &[u8]) -> Name {
    padded.split(|&byte| byte == 0).next().unwrap_or_default().into()
}

fn lifecycle(record: Lifecycle) -> Inquiry {
    let Lifecycle { kind, pid, parent, was_killed, nanoseconds, cgroup, command } = record;
    let cgroup = CgroupId(cgroup);
    let about = match kind as u8 {
        kind::FORK => About::Fork { parent, cgroup },
        kind::EXEC => About::Exec(name(&command), cgroup),
        kind::JOIN => About::Arrival(Some(cgroup)),
        _ => {
            About::End(Exit { ran: Duration::from_nanos(nanoseconds), was_killed: was_killed != 0 })
        }
    };
    Inquiry { pid, about }
}

fn pages(
    Pages { kind, shift, order, flags, pages, pid, weight, file, first, context, .. }: Pages,
) -> Event {
    let (range, is_foreign) =
        (PageRange { file: FileId(file), first, pages }, context == context::FOREIGN);
    let (process, context, has) =
        (ProcessId(pid), ContextId(context), |flag: u8| flags & flag != 0);
    let access = match kind {
        kind::FAULT => Access::Mapped,
        kind::DIRTY => Access::Write,
        _ => Access::Read,
    };
    let reference = Reference { process, context, range, access, sampling: shift.into(), weight };
    match kind {
        kind::EVICT => Event::Evicted(range),
        kind::DISCARD => Event::Discarded(process, range),
        kind::FAULT_AROUND => Event::FaultAround(process, range),
        kind::FETCH => Event::Fetched(process, range, order),
        kind::INSERT => {
            let (is_hinted, is_leased) = (has(flag::HINTED), has(flag::LEASED));
            Event::Inserted(Insertion { process, context, range, order, is_hinted, is_leased })
        }
        _ if is_foreign => Event::UsedByOther(range),
        _ if has(flag::COUNT_ONLY) => Event::CountedReference(reference),
        _ if has(flag::PROGRESS_ONLY) => Event::Progress(reference),
        _ if has(flag::BEGUN) => Event::Begun(reference),
        _ => Event::Reference(reference),
    }
}

#[cfg(test)]
mod tests {
    use ampd_ebpf::FileName;
    use bytemuck::{Zeroable, bytes_of};

    use super::*;

    #[test]
    fn a_miss_is_an_event_whether_or_not_its_file_is_known_or_can_be_advised() {
        let (kind, flags) = (kind::INSERT, flag::LEASED);
        let record = Pages { kind, flags, pages: 4, context: 1 << 40, ..Pages::zeroed() };
        let decoded = Decoder::default().decode(bytes_of(&record));
        assert!(
            matches!(decoded, Some(Decoded::Event(Event::Inserted(it))) if it.is_leased && it.range.pages == 4)
        );
    }

    #[test]
    fn a_mapping_gets_its_own_file_although_another_came_between() {
        let mut decoder = Decoder::default();
        for file in [1, 2] {
            let name = FileName { kind: kind::FILE, file, inode: 10 * file, ..FileName::zeroed() };
            decoder.decode(bytes_of(&name));
        }
        let mapping = CodeMapping { kind: kind::MAPPING.into(), file: 1, ..CodeMapping::zeroed() };
        let Some(Decoded::Inquiry(inquiry)) = decoder.decode(bytes_of(&mapping)) else { panic!() };
        assert!(matches!(inquiry.about, About::Mapping(_, file) if file.0.inode == 10));
    }
}
