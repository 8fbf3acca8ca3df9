//! Questions about a process that may take any time to answer, and their answers.

use std::sync::Arc;

use ampd_ebpf::{CodeMapping, FileName, PythonLayout, StackCopy, context};
use ampd_policies::{ContextId, FileId};

use crate::events::{CgroupId, Event, Name, Stack, StackFailure};
use crate::probes::KnownStack;
use crate::stacks::unwind::Request;

/// A file's record, and the names that follow it.
pub type FileRecord = Arc<(FileName, Vec<u8>)>;

pub struct Inquiry {
    pub pid: u32,
    pub about: About,
}

pub enum About {
    /// With the bytes of the stack, and the record of any frames on the heap.
    Stack(Box<StackCopy>, Vec<u8>, Vec<u8>),
    File(FileRecord),
    Mapping(CodeMapping, FileRecord),
    Fork {
        parent: u32,
        cgroup: CgroupId,
    },
    Exec(Name, CgroupId),
    /// It is to be traced, or has been seen in this cgroup.
    Arrival(Option<CgroupId>),
    /// Where the links in rules lead for it now.
    Links,
    /// Which code it no longer maps.
    Unmapping,
    /// Which of its files bypass the page cache.
    OpenFiles,
    End(Exit),
}

/// How a process ended. The default stands for an end that the probes did not see.
#[derive(Clone, Copy, Default)]
pub struct Exit {
    /// The processor time of its whole life.
    pub ran: std::time::Duration,
    pub was_killed: bool,
}

/// Part of an answer.
pub enum Fact {
    Event(Event),
    Stack(Box<Unwound>),
    /// A process runs a managed language, which may be this Python.
    Managed(u32, Option<PythonLayout>),
    /// It has become another program.
    Replaced(u32),
    /// A copy of a stack with which a thread handed work over or waited for it.
    Caller(u32, ContextId, Stack),
    InCgroup(u32, CgroupId),
    /// A file's path could not be worked out.
    Unnamed(FileId),
    Ended(u32, Exit),
}

pub struct Unwound {
    /// By which later records name the stack.
    pub ticket: u32,
    pub context: ContextId,
    pub failure: Option<StackFailure>,
    /// What the probes can recognise it by.
    pub known: Option<KnownStack>,
    /// For its frames' names, if it is new.
    pub naming: Option<Request>,
    /// Those of its copy.
    pub flags: u16,
    /// Whether its process runs a managed language.
    pub is_managed: bool,
}

impl Inquiry {
    /// The process whose earlier inquiries must be answered first, besides its own.
    pub fn parent(&self) -> Option<u32> {
        if let About::Fork { parent, .. } = self.about { Some(parent) } else { None }
    }

    /// What stands in for the answer if the process is stuck.
    pub fn fallback(&self) -> Option<Fact> {
        Some(match &self.about {
            About::Stack(copy, ..) => {
                let (ticket, context) = (copy.ticket, ContextId(context::OVERLOAD));
                let unwound = Unwound {
                    ticket,
                    context,
                    failure: None,
                    known: None,
                    naming: None,
                    flags: copy.flags,
                    is_managed: false,
                };
                Fact::Stack(unwound.into())
            }
            About::File(record) => Fact::Unnamed(FileId(record.0.file)),
            About::Arrival(cgroup) => Fact::InCgroup(self.pid, (*cgroup)?),
            &About::End(exit) => Fact::Ended(self.pid, exit),
            _ => return None,
        })
    }
}
