//! One detector for each context and each process, fed from a single stream.

use super::{AmpDetector, LiveDearDetector};
use crate::{ContextId, Map, Pattern, ProcessId, Reference};

/// What the detectors make of a context.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// AMP's verdict on it.
    pub context: Pattern,
    /// DEAR's on its process.
    pub process: Pattern,
    /// About how many pages it is using.
    pub footprint: u64,
}

/// The current verdict on every context and process. Its owner bounds it by forgetting them.
#[derive(Clone, Debug, Default)]
pub struct Classifier {
    contexts: Map<ContextId, AmpDetector>,
    processes: Map<ProcessId, LiveDearDetector>,
}

impl Classifier {
    /// Shows a reference to its context's detector and its process's.
    pub fn observe(&mut self, reference: &Reference) {
        self.contexts.entry(reference.context).or_default().observe(reference);
        self.processes.entry(reference.process).or_default().observe(reference);
    }

    /// The detector of a context that has made a reference.
    pub fn context(&self, context: ContextId) -> Option<&AmpDetector> {
        self.contexts.get(&context)
    }

    /// DEAR's verdict on a process.
    pub fn process(&self, process: ProcessId) -> Pattern {
        self.processes.get(&process).map_or(Pattern::Unknown, LiveDearDetector::pattern)
    }

    /// What is known now of the context and the process that made a reference.
    pub fn verdict(&self, reference: &Reference) -> Verdict {
        let detector = self.context(reference.context);
        Verdict {
            context: detector.map_or(Pattern::Unknown, AmpDetector::pattern),
            process: self.process(reference.process),
            footprint: detector.map_or(0, AmpDetector::footprint),
        }
    }

    /// Frees a context's detector.
    pub fn forget_context(&mut self, context: ContextId) {
        self.contexts.remove(&context);
    }

    /// Frees a process's detector.
    pub fn forget_process(&mut self, process: ProcessId) {
        self.processes.remove(&process);
    }
}
