//! Stacks that share their frames: a program has many stacks, made of few call sites.

use std::collections::HashSet;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use crate::events::{Frame, Stack, StackFailure};

/// A call stack, innermost frame first.
#[derive(Clone, Debug, Default)]
pub struct SharedStack {
    pub frames: Arc<[Arc<Frame>]>,
    pub failure: Option<StackFailure>,
}

impl SharedStack {
    /// Whether it reaches the start of its thread. A stack that was never described does not.
    pub fn is_complete(&self) -> bool {
        self.failure.is_none() && !self.frames.is_empty()
    }

    pub(super) fn to_stack(&self) -> Stack {
        let frames = self.frames.iter().map(|frame| Frame::clone(frame)).collect();
        Stack { frames, failure: self.failure }
    }
}

/// Every frame that some stack holds. Unused ones go whenever the set has doubled.
#[derive(Clone, Debug, Default)]
pub(super) struct Frames {
    frames: HashSet<Interned, foldhash::fast::FixedState>,
    in_use: usize,
}

impl Frames {
    pub fn share(&mut self, stack: &Stack) -> SharedStack {
        if self.frames.len() > 2 * self.in_use.max(1024) {
            self.frames.retain(|frame| Arc::strong_count(&frame.0) > 1);
            self.in_use = self.frames.len();
        }
        let frames = stack.frames.iter().map(|frame| self.intern(frame)).collect();
        SharedStack { frames, failure: stack.failure }
    }

    fn intern(&mut self, frame: &Frame) -> Arc<Frame> {
        let candidate = Interned(Arc::new(frame.clone()));
        if let Some(known) = self.frames.get(&candidate) {
            return Arc::clone(&known.0);
        }
        let shared = Arc::clone(&candidate.0);
        self.frames.insert(candidate);
        shared
    }
}

#[derive(Clone, Debug, PartialEq)]
struct Interned(Arc<Frame>);

impl Eq for Interned {}

impl Hash for Interned {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.0.offset, self.0.line, self.0.module.len(), self.0.symbol.as_deref().map(str::len))
            .hash(state);
    }
}
