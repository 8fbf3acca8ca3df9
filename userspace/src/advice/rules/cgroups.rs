//! A rule's conditions on where a process runs.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use globset::GlobMatcher;

use super::{Match, test};
use crate::events::{CgroupNames, Name};

type Patterns = Option<Vec<GlobMatcher>>;

#[derive(Debug)]
pub struct CgroupPatterns {
    /// For the path or the last name of the process's cgroup, or of one above it.
    pub cgroup: Patterns,
    pub container: Patterns,
    pub pod: Patterns,
    pub namespace: Patterns,
}

impl CgroupPatterns {
    pub fn is_empty(&self) -> bool {
        [&self.cgroup, &self.container, &self.pod, &self.namespace].iter().all(|it| it.is_none())
    }

    pub(super) fn test(&self, names: Option<&CgroupNames>) -> Match {
        let Some(names) = names.filter(|it| it.path.starts_with(b"/")) else {
            return if self.is_empty() { Match::Yes } else { Match::Undecided };
        };
        let lineage = Path::new(OsStr::from_bytes(&names.path)).ancestors();
        let mut aliases = lineage.flat_map(|it| [Some(it.as_os_str()), it.file_name()]).flatten();
        let by_path =
            |it: &Vec<_>| aliases.any(|name| test(it, name.as_bytes()) == Match::Yes).into();
        let by_name = |patterns: &Patterns, name: Option<&Name>| match (patterns, name) {
            (None, _) => Match::Yes,
            _ if names.awaits_kubelet() => Match::Undecided,
            (Some(patterns), name) => name.map_or(Match::No, |name| test(patterns, name)),
        };
        self.cgroup
            .as_ref()
            .map_or(Match::Yes, by_path)
            .min(by_name(&self.container, names.container_or_id()))
            .min(by_name(&self.pod, names.pod.as_ref()))
            .min(by_name(&self.namespace, names.namespace.as_ref()))
    }
}
