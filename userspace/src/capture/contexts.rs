//! Turning what a record says of its stack into a described context.

use std::collections::BTreeMap;
use std::sync::Arc;

use ampd_ebpf::{PythonStack, StackCopy, context};
use ampd_policies::{ContextId, Map};

use super::processes::Process;
use crate::events::{Event, Frame, Stack, StackFailure};
use crate::os::mounts::Mounts;
use crate::probes::Steering;
use crate::probes::{KnownStack, KnownStacks};
use crate::stacks::unwind::{Binaries, Demand, Namer, Sample, Walk};

/// The set of described contexts is emptied at this size, so some are described twice.
const MAX_DESCRIBED: usize = 57_000;
/// Frames from the heap come just before their copy, but other processors' records may lie between.
const MAX_HEAP_RECORDS: usize = 1024;

pub struct ContextResolver {
    pub binaries: Binaries,
    pub namer: Namer,
    pub unwound: u64,
    pub failures: BTreeMap<StackFailure, u64>,
    teacher: KnownStacks,
    described: Map<ContextId, ()>,
    /// The context in the latest copy under each ticket.
    copied: Box<[ContextId]>,
    /// Records of frames on the heap that await their copies, by call site.
    heap_frames: Vec<(u64, Vec<u8>)>,
}

impl ContextResolver {
    pub fn new(demand: Demand) -> std::io::Result<Self> {
        Ok(Self {
            binaries: Binaries::default(),
            namer: Namer::start(demand)?,
            unwound: 0,
            failures: BTreeMap::new(),
            teacher: KnownStacks::default(),
            described: Map::default(),
            copied: vec![ContextId(context::OVERLOAD); context::TICKETS.end as usize].into(),
            heap_frames: Vec::new(),
        })
    }

    pub fn expect_copy(&mut self, header: &PythonStack, record: &[u8]) {
        if self.heap_frames.len() >= MAX_HEAP_RECORDS {
            self.heap_frames.drain(..MAX_HEAP_RECORDS / 2);
        }
        self.heap_frames.push((header.site, record.to_vec()));
    }

    /// Unwinds a copy and teaches it to the probes. Returns the context's description if it is new.
    pub fn unwind(
        &mut self,
        copy: &StackCopy,
        stack: &[u8],
        process: &mut Process,
        mounts: &mut Mounts,
        steering: &mut Steering,
    ) -> Option<Event> {
        let registers = steering.registers.registers(&copy.registers);
        let faulted = steering.registers.faulted(&copy.registers);
        let awaited = self.heap_frames.iter().rposition(|(site, _)| *site == copy.site);
        let heap_frames =
            &awaited.map(|index| self.heap_frames.remove(index).1).unwrap_or_default();
        let sample = Sample { registers, stack, heap_frames, faulted };
        let mut walk = Walk::of(&process.space, &mut process.runtimes.all, &sample);
        let mut is_final = !walk.met_unknown_address;
        if !is_final && process.read_maps(copy.pid, &mut self.binaries, mounts) {
            walk = Walk::of(&process.space, &mut process.runtimes.all, &sample);
            is_final = true;
        }
        let context = walk.context();
        if let Some(copied) = self.copied.get_mut(copy.ticket as usize) {
            *copied = context;
        }
        self.unwound += 1;
        let failure = walk.runtime_failure.or(walk.failure);
        if let Some(failure) = failure {
            *self.failures.entry(failure).or_default() += 1;
        }
        // What could not be read now may be read next time.
        if is_final && failure != Some(StackFailure::UnreadableRuntime) {
            let lesson =
                KnownStack { site: copy.site, context, witness: &walk.witness, stack, registers };
            self.teacher.teach(steering, &lesson);
        }
        self.is_new(context).then(|| self.namer.describe(context, &walk, copy.pid))
    }

    /// The context that a record names, and its description if that is new.
    pub fn resolve(&mut self, named: u64) -> (ContextId, Option<Event>) {
        let (label, failure) = match named {
            _ if context::TICKETS.contains(&named) => return (self.copied[named as usize], None),
            context::KERNEL => ("kernel worker", Some(StackFailure::NoUserStack)),
            context::OVERLOAD => ("stack not captured", Some(StackFailure::Overload)),
            context::EXEC => ("execve", None),
            context::UNCACHED => ("reads outside the page cache", None),
            _ => return (ContextId(named), None),
        };
        if let Some(failure) = failure {
            *self.failures.entry(failure).or_default() += 1;
        }
        let id = ContextId(named);
        let description = self.is_new(id).then(|| {
            let module = b"[kernel]"[..].into();
            let frames = vec![Frame { module, symbol: Some(label.into()), ..Frame::default() }];
            Event::Context { id, stack: Arc::new(Stack { frames, failure }) }
        });
        (id, description)
    }

    fn is_new(&mut self, context: ContextId) -> bool {
        if self.described.len() >= MAX_DESCRIBED {
            self.described.clear();
        }
        self.described.insert(context, ()).is_none()
    }
}
