//! Turning what a record says of its stack into a described context.

use std::collections::BTreeMap;
use std::sync::Arc;

use ampd_ebpf::context;
use ampd_policies::ContextId;
use smart_default::SmartDefault;

use super::inquiry::Unwound;
use super::pools::Pools;
use crate::events::{Event, Frame, Stack, StackFailure};

#[derive(SmartDefault)]
pub struct Contexts {
    pub pools: Pools,
    pub unwound: u64,
    pub failures: BTreeMap<StackFailure, u64>,
    /// The context in the latest copy under each ticket.
    #[default(vec![ContextId(context::OVERLOAD); context::TICKETS.end as usize].into())]
    copied: Box<[ContextId]>,
    /// Those of the probes' special values that have been described.
    described: Vec<ContextId>,
}

impl Contexts {
    pub fn take_in(&mut self, stack: &Unwound) {
        if let Some(copied) = self.copied.get_mut(stack.ticket as usize) {
            *copied = stack.context;
        }
        self.unwound += 1;
        self.count(stack.failure);
    }

    /// Adds an event to `events` with its true context, after that context's description if it is new.
    pub fn resolve(&mut self, mut event: Event, events: &mut Vec<Event>) {
        let (process, id, pages) = match &mut event {
            Event::Reference(it)
            | Event::CountedReference(it)
            | Event::Begun(it)
            | Event::Progress(it) => (it.process, &mut it.context, it.weight.into()),
            Event::Inserted(it) => (it.process, &mut it.context, 0),
            Event::Counted { process, context, tally, .. } => {
                (*process, context, tally.pages_read.max(1))
            }
            &mut Event::Handoff { process, thread, step, context } => {
                return self.pools.take_step(process, thread, step, self.behind_ticket(context));
            }
            _ => return events.push(event),
        };
        *id = self.pools.link(process, self.behind_ticket(*id), pages, events);
        events.extend(self.describe_special(*id));
        events.push(event);
    }

    fn behind_ticket(&self, id: ContextId) -> ContextId {
        if context::TICKETS.contains(&id.0) { self.copied[id.0 as usize] } else { id }
    }

    fn describe_special(&mut self, id: ContextId) -> Option<Event> {
        let (label, failure) = match id.0 {
            context::KERNEL => ("kernel worker", Some(StackFailure::NoUserStack)),
            context::OVERLOAD => ("stack not captured", Some(StackFailure::Overload)),
            context::EXEC => ("execve", None),
            context::CACHED_CODE => ("cached programs and libraries", None),
            context::UNCACHED => ("reads outside the page cache", None),
            _ => return None,
        };
        self.count(failure);
        (!self.described.contains(&id)).then(|| {
            self.described.push(id);
            let module = b"[kernel]"[..].into();
            let frames = vec![Frame { module, symbol: Some(label.into()), ..Frame::default() }];
            Event::Context { id, stack: Arc::new(Stack { frames, failure }) }
        })
    }

    fn count(&mut self, failure: Option<StackFailure>) {
        failure.into_iter().for_each(|it| *self.failures.entry(it).or_default() += 1);
    }
}
