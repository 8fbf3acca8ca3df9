//! Each cgroup's own findings, which are those of the whole when it has several caches.

use std::sync::Arc;

use super::{Kind, findings, is_notable};
use crate::model::finding::{Diagnosis, Finding, NOTABLE_PAGES};
use crate::model::profile::{CgroupView, ContextView, Snapshot};
use crate::model::what_if::WhatIf;

/// The whole lists this many of its cgroups' findings.
const MAX_LISTED: usize = 10;

impl CgroupView {
    pub fn diagnosis(&self) -> &Diagnosis {
        self.diagnosis.get_or_init(|| {
            let has_read = self.tally().pages_read >= NOTABLE_PAGES;
            let has_stalled = is_notable(&self.profile, self.tally().seconds_stalled());
            if !has_read && !has_stalled && self.profile.killed.is_none() {
                return Diagnosis::default();
            }
            let what_if = has_read.then(|| WhatIf::of_memory(&self.profile)).flatten();
            let memory_needed = what_if.as_ref().and_then(|it| {
                let others = if self.limit().is_some() { 0 } else { it.non_cache_bytes };
                it.memory_to_end_rereading_bytes?.checked_sub(others)
            });
            let is_lower_bound = what_if.as_ref().is_some_and(|it| it.is_lower_bound);
            Diagnosis {
                memory_needed,
                is_lower_bound,
                findings: findings(&self.profile, what_if.as_ref()),
            }
        })
    }
}

pub fn costliest(snapshot: &Snapshot) -> Vec<Finding> {
    let each = snapshot
        .cgroups
        .iter()
        .flat_map(|view| view.diagnosis().findings.iter().map(move |it| (view, it)));
    let mut all = Vec::from_iter(each);
    let seconds = |finding: &Finding| match finding.kind {
        Kind::OutOfMemory => f64::INFINITY,
        _ => finding.seconds().unwrap_or(0.0),
    };
    all.sort_by(|(_, a), (_, b)| {
        seconds(b).total_cmp(&seconds(a)).then(b.pages_read.cmp(&a.pages_read))
    });
    let named = |(view, finding): (&Arc<CgroupView>, &Finding)| Finding {
        summary: format!("In {}, {}", view.names.title(), finding.summary),
        cgroup: Some(Arc::clone(&view.names)),
        ..finding.clone()
    };
    all.into_iter().take(MAX_LISTED).map(named).collect()
}

/// A context as it is in the cgroup where it reads most, with that cgroup's profile.
pub fn at_its_worst<'a>(
    snapshot: &'a Snapshot,
    context: &ContextView,
) -> Option<(&'a Snapshot, &'a ContextView)> {
    let within = |view: &'a Arc<CgroupView>| {
        let own = view.profile.major_contexts().iter().find(|it| it.id == context.id)?;
        Some((&view.profile, &**own))
    };
    snapshot.cgroups.iter().filter_map(within).max_by_key(|(_, it)| it.tally.pages_read)
}
