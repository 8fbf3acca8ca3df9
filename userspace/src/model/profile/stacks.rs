//! Stacks that share their frames: a program has many stacks, made of few call sites.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use itertools::Itertools;

use crate::events::{Frame, Language, Stack, StackFailure, key_of};

/// A call stack, innermost frame first.
#[derive(Clone, Debug, Default)]
pub struct SharedStack {
    pub frames: Arc<[Arc<Frame>]>,
    pub failure: Option<StackFailure>,
    /// The places of its most telling frames, once they have been needed.
    pub telling: Arc<OnceLock<Box<[usize]>>>,
}

impl SharedStack {
    /// Whether it reaches the start of its thread. A stack that was never described does not.
    pub fn is_complete(&self) -> bool {
        self.failure.is_none() && !self.frames.is_empty()
    }

    /// The frames of whichever author is nearest to the user.
    pub fn most_telling(&self) -> impl Iterator<Item = &Frame> + Clone {
        let places = self.telling.get_or_init(|| {
            let authors = self.frames.iter().map(|frame| frame.author()).enumerate();
            let mut places =
                Vec::from_iter(authors.min_set_by_key(|it| it.1).into_iter().map(|it| it.0));
            // In native code, an underscore begins the names that a library keeps to itself.
            let is_internal = |&at: &usize| {
                let frame = &self.frames[at];
                frame.language() == Language::Native
                    && frame.symbol.as_ref().is_some_and(|it| it.starts_with('_'))
            };
            if places.iter().any(|at| self.frames[*at].symbol.is_some() && !is_internal(at)) {
                places.retain(|at| !is_internal(at));
            }
            places.into()
        });
        places.iter().map(|&at| &*self.frames[at])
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
        SharedStack { frames, failure: stack.failure, telling: Arc::default() }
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
