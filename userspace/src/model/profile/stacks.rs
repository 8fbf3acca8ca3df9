//! Stacks that share their frames: a program has many stacks, made of few call sites.

use std::collections::HashSet;
use std::sync::Arc;

use crate::events::{Frame, Stack, StackFailure, key_of};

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

    pub fn has_inferred_caller(&self) -> bool {
        self.frames.iter().any(|frame| frame.is_link())
    }

    /// The same after an edit or a rebuild that keeps the names of its functions.
    pub fn key(&self) -> u64 {
        key_of(self.frames.iter().map(|frame| &**frame))
    }
}

/// Every frame that some stack holds. Unused ones go whenever the set has doubled.
#[derive(Clone, Debug, Default)]
pub(super) struct Frames {
    frames: HashSet<Arc<Frame>, foldhash::fast::FixedState>,
    in_use: usize,
}

impl Frames {
    pub fn share(&mut self, stack: &Stack) -> SharedStack {
        if self.frames.len() > 2 * self.in_use.max(1024) {
            self.frames.retain(|frame| Arc::strong_count(frame) > 1);
            self.in_use = self.frames.len();
        }
        let frames = stack.frames.iter().map(|frame| self.intern(frame)).collect();
        SharedStack { frames, failure: stack.failure }
    }

    fn intern(&mut self, frame: &Frame) -> Arc<Frame> {
        if let Some(known) = self.frames.get(frame) {
            return Arc::clone(known);
        }
        let shared = Arc::new(frame.clone());
        self.frames.insert(Arc::clone(&shared));
        shared
    }
}
