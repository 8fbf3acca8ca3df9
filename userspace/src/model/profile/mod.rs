//! The model: events in, snapshots out, in bounded memory.
//!
//! It depends on the events alone, so a recording gives the same snapshots as the live run did.

mod busy_memory;
mod cgroups;
mod context;
mod contexts;
mod directories;
mod disk;
mod distinct;
mod files;
#[cfg(test)]
pub mod fixtures;
mod groups;
mod hints;
mod history;
mod labels;
mod ledger;
mod neighbours;
mod plot;
mod processes;
mod share;
mod snapshot;
mod spans;
mod stacks;
mod stalls;
mod tally;
#[cfg(test)]
mod tests;
mod timeline;
mod trace;

use std::time::Duration;

use ampd_policies::detect::Classifier;
use ampd_policies::{ContextId, FileId, ProcessId};

use self::cgroups::Cgroups;
pub use self::directories::{DirectoryView, ancestors};
use self::files::Files;
pub use self::groups::Grouping;
pub use self::history::Interval;
pub use self::labels::{Labels, frame_name, frame_source};
use self::ledger::Ledger;
pub use self::plot::PlotLayout;
pub use self::snapshot::{
    CgroupView, ContextView, FileView, LeftOut, ProcessView, ReadaheadView, Snapshot, Tables,
    Totals,
};
pub use self::stacks::SharedStack;
pub use self::stalls::ByCause;
pub use self::tally::Tally;
pub use self::timeline::Span;
pub use self::trace::SampledTrace;
pub use crate::events::Counts;
use crate::events::{CgroupId, CgroupState, Event, Memory, Name, PREFETCH};

/// Everything that has been learnt about the target.
#[derive(Debug, Default)]
pub struct Profile {
    whole: Ledger,
    cgroups: Cgroups,
}

impl Profile {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn apply(&mut self, event: &Event) {
        // Each cgroup takes a file's path from the whole, and need only hear if that changes.
        let is_no_rename = matches!(event, Event::File { id, path, .. } if self.file_path(*id).is_none_or(|it| it == *path));
        self.whole.apply(event);
        if !is_no_rename {
            self.cgroups.apply(event, &self.whole);
        }
    }

    /// Takes time in proportion to the tables, and next to none if they have not changed.
    pub fn snapshot(&self) -> Snapshot {
        self.cgroups.add_to(self.whole.snapshot())
    }

    /// A snapshot without cgroups or minor contexts, whose rows would take most of its memory.
    pub fn outline(&self) -> Snapshot {
        self.whole.outline()
    }

    pub fn totals(&self) -> Totals {
        self.whole.head.totals
    }

    /// The verdicts within a process's cgroup. The same code may loop in one and not in another.
    pub fn classifier_for(&self, process: ProcessId) -> &Classifier {
        &self.cgroups.ledger_of(process).unwrap_or(&self.whole).classifier
    }

    pub fn cgroup_of(&self, process: ProcessId) -> Option<CgroupId> {
        self.cgroups.of(process)
    }

    pub fn cgroups(&self) -> &Cgroups {
        &self.cgroups
    }

    pub fn files(&self) -> &Files {
        &self.whole.files
    }

    /// The cgroups that have been used since their state was last given, with that state.
    pub fn cgroups_in_use(&self) -> impl Iterator<Item = (CgroupId, Option<CgroupState>)> {
        self.cgroups.in_use()
    }

    /// Allocates, since paths are stored in pieces.
    pub fn file_path(&self, file: FileId) -> Option<Name> {
        self.whole.files.path(file)
    }

    /// Files on tmpfs or FUSE, those with a lease, and metadata cannot.
    pub fn can_be_advised(&self, file: FileId) -> bool {
        self.files().readahead(file).is_some()
    }

    /// The files that have lost their rows since the last call.
    pub fn take_forgotten_files(&mut self) -> Vec<FileId> {
        std::mem::take(&mut self.whole.files.forgotten)
    }

    pub fn stack(&self, context: ContextId) -> Option<&SharedStack> {
        self.whole.contexts.get(context).map(|context| &context.stack)
    }

    /// About how many pages that ampd read ahead have been used.
    pub fn prefetches_used(&self) -> u64 {
        let unused = self.whole.contexts.get(PREFETCH).map_or(0, |it| it.disk.unused.max(0) as u64);
        self.totals().pages_prefetched.saturating_sub(unused)
    }

    /// The same for one context, from a rougher sample.
    pub fn prefetched_for(&self, context: ContextId) -> u64 {
        self.whole.contexts.get(context).map_or(0, |it| it.pages_prefetched)
    }

    pub fn command(&self, process: ProcessId) -> Option<&Name> {
        self.whole.processes.command(process)
    }

    pub fn memory(&self) -> Option<Memory> {
        self.whole.head.memory
    }

    /// The time of the latest event.
    pub fn elapsed(&self) -> Duration {
        self.whole.head.elapsed
    }
}
