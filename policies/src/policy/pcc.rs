//! A variant of PCC (Gniady, Butt and Hu, OSDI 2004), which finds patterns context by context.
//!
//! Count the blocks that a context touched and nobody has touched since, and those that were
//! touched again. More of the second is a loop; many of the first is sequential.

use super::list::Table;
use super::marginal::{Class, Detector, MarginalCache};
use crate::request::Request;
use crate::{ContextId, Map, Pattern};

/// A context with more blocks than this touched once is sequential.
const SEQUENTIAL_ABOVE: u64 = 100;

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    once: u64,
    again: u64,
    /// A moving average of the time to a repeat.
    period: u64,
}

#[derive(Clone, Copy, Debug)]
struct Touch {
    context: ContextId,
    time: u64,
    first: bool,
}

/// PCC's verdict on every context.
#[derive(Clone, Debug, Default)]
pub struct PccDetector {
    clock: u64,
    last_touch: Table<Option<Touch>>,
    contexts: Map<ContextId, Counts>,
}

impl PccDetector {
    /// Takes in a request, and returns the verdict on its context.
    pub fn observe(&mut self, request: &Request) -> Pattern {
        match self.classify(request) {
            Class::Sequential => Pattern::Sequential,
            Class::Loop { .. } => Pattern::Loop,
            Class::Other => Pattern::Other,
        }
    }
}

impl Detector for PccDetector {
    fn classify(&mut self, &Request { block, context, .. }: &Request) -> Class {
        self.clock += 1;
        let slot = self.last_touch.entry(block);
        let before = slot.replace(Touch { context, time: self.clock, first: slot.is_none() });
        if let Some(before) = before {
            let counts = self.contexts.entry(before.context).or_default();
            let wait = self.clock - before.time;
            counts.period = if counts.again == 0 { wait } else { (7 * counts.period + wait) / 8 };
            counts.once -= u64::from(before.first);
            counts.again += 1;
        }
        let counts = self.contexts.entry(context).or_default();
        counts.once += u64::from(before.is_none());
        if counts.again > counts.once {
            Class::Loop { id: context.0, period: counts.period }
        } else if counts.once > SEQUENTIAL_ABOVE {
            Class::Sequential
        } else {
            Class::Other
        }
    }
}

/// A cache with program-counter-based classification.
pub type Pcc = MarginalCache<PccDetector>;
