//! Turning what a record says of its stack into a described context.

use std::collections::BTreeMap;
use std::sync::Arc;

use ampd_ebpf::context;
use ampd_policies::ContextId;
use smart_default::SmartDefault;

use super::inquiry::Unwound;
use crate::events::{Event, Frame, Stack, StackFailure};

#[derive(SmartDefault)]
pub struct Contexts {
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

    /// Puts the true context in an event, and returns its description if that is new.
    pub fn resolve(&mut self, event: &mut Event) -> Option<Event> {
        let id = match event {
            Event::Reference(it)
            | Event::CountedReference(it)
            | Event::Begun(it)
            | Event::Progress(it) => &mut it.context,
            Event::Inserted(insertion) => &mut insertion.context,
            Event::Counted { context, .. } => context,
            _ => return None,
        };
        if context::TICKETS.contains(&id.0) {
            *id = self.copied[id.0 as usize];
        }
        let (label, failure) = match id.0 {
            context::KERNEL => ("kernel worker", Some(StackFailure::NoUserStack)),
            context::OVERLOAD => ("stack not captured", Some(StackFailure::Overload)),
            context::EXEC => ("execve", None),
            context::UNCACHED => ("reads outside the page cache", None),
            _ => return None,
        };
        self.count(failure);
        (!self.described.contains(id)).then(|| {
            self.described.push(*id);
            let module = b"[kernel]"[..].into();
            let frames = vec![Frame { module, symbol: Some(label.into()), ..Frame::default() }];
            Event::Context { id: *id, stack: Arc::new(Stack { frames, failure }) }
        })
    }

    fn count(&mut self, failure: Option<StackFailure>) {
        failure.into_iter().for_each(|it| *self.failures.entry(it).or_default() += 1);
    }
}
