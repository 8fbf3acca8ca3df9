//! Finding the rules that matched nothing. A rule that may have matched is given the benefit.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::links::View;
use super::{Match, Rule, Rules};
use crate::model::profile::{Snapshot, Tables};

impl Rules {
    /// The file and line of each rule that matched nothing in the run that ended with `snapshot`.
    pub fn unmatched(&self, snapshot: &Snapshot) -> Vec<&str> {
        self.follow_links_of(std::process::id(), None);
        let (tables, view) = (&snapshot.tables, self.views.of(std::process::id()));
        let may_have_matched = |index: usize, rule: &Rule| match *rule.best_match.lock() {
            Some(Match::Yes) => true,
            Some(Match::No) => false,
            // The symbols may have come after the last reference.
            Some(Match::Undecided) => rule.may_match_a_stack(tables),
            // Under `--observe` no reference is tried, and the profile is all that there is.
            None => {
                rule.may_match_a_command(tables)
                    && rule.may_match_a_cgroup(snapshot)
                    && rule.may_match_a_file(tables, view.as_deref(), index)
                    && rule.may_match_a_stack(tables)
            }
        };
        let rules = self.rules.iter().enumerate();
        let unmatched = rules.filter(|&(index, rule)| !may_have_matched(index, rule));
        unmatched.map(|(_, rule)| rule.origin.as_str()).collect()
    }
}

impl Rule {
    fn may_match_a_command(&self, tables: &Tables) -> bool {
        // A process goes by its last name, and a context may show one from before an exec.
        let earlier = tables.contexts.iter().map(|context| &context.command);
        let mut commands = tables.processes.iter().map(|process| &process.command).chain(earlier);
        tables.processes_left_out.rows > 0
            || commands.any(|command| self.match_command(command) == Match::Yes)
    }

    fn may_match_a_cgroup(&self, snapshot: &Snapshot) -> bool {
        self.cgroup.is_empty()
            || snapshot.cgroups_left_out.rows > 0
            || snapshot.cgroups.iter().any(|it| self.cgroup.test(Some(&it.names)) == Match::Yes)
    }

    fn may_match_a_file(&self, tables: &Tables, view: Option<&View>, index: usize) -> bool {
        // A file that we do not have may be a container's, whose links can no longer be read.
        let is_foreign = |path: &Path| path.is_absolute() && !path.exists();
        let mut paths = tables.files.iter().filter_map(|file| file.path.as_deref());
        self.path.is_none()
            || tables.files_left_out.rows > 0
            || paths.any(|path| {
                self.match_path(index, Some(path), view) == Match::Yes
                    || is_foreign(OsStr::from_bytes(path).as_ref())
            })
    }

    fn may_match_a_stack(&self, tables: &Tables) -> bool {
        let mut stacks = tables.contexts.iter().map(|context| &context.stack);
        tables.contexts_left_out.rows > 0
            || stacks.any(|stack| self.match_stack(Some(stack)) != Match::No)
    }
}
