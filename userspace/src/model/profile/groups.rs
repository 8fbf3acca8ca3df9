//! Adding up the contexts that share a function, a caller or a file.

use std::cmp::Reverse;
use std::sync::Arc;

use ampd_policies::{ContextId, Map};
use itertools::Itertools;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::snapshot::{ContextView, FileView, Snapshot};
use super::tally::Tally;
use crate::events::{Author, Frame, Language, is_library};
use crate::support::text;

const MAX_FILES: usize = 32;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Grouping {
    /// Each call stack by itself
    #[default]
    Stack,
    /// The innermost function that is no part of a runtime
    Function,
    /// The innermost function of the program's own code
    Caller,
    /// The file that is used
    File,
}

impl Grouping {
    /// From the finest on.
    pub const ALL: [Self; 4] = [Self::Stack, Self::Function, Self::Caller, Self::File];

    fn name(self, context: &ContextView) -> String {
        let (stack, telling) = (&context.stack, context.stack.most_telling());
        let named = || telling.clone().filter(|it| it.symbol.is_some());
        let is_own = |it: &&Frame| !is_library(&it.module) && it.author() != Author::Runtime;
        let managed =
            || stack.frames.iter().map(|it| &**it).find(|it| it.language() != Language::Native);
        // A stripped program is still the caller of a library that has names.
        let own = || named().find(is_own).or_else(|| telling.clone().find(is_own));
        let frame = if self == Self::Function { managed() } else { own() };
        match frame.or_else(|| named().next()).or_else(|| telling.clone().next()) {
            Some(frame) => text::safe(
                frame.short_name().unwrap_or_else(|| text::decode(text::base_name(&frame.module))),
            ),
            None => "[no stack]".into(),
        }
    }
}

impl Snapshot {
    pub fn grouped(&self, by: Grouping) -> Self {
        let (contexts, major) = (&self.tables.contexts, self.tables.major_contexts);
        let mut rows = match by {
            Grouping::Stack => return self.clone(),
            Grouping::File => self.by_file(),
            _ => {
                let members = contexts.iter().enumerate().into_group_map_by(|(_, it)| by.name(it));
                let row = |(name, members): (String, Vec<(usize, &Arc<ContextView>)>)| {
                    (members[0].0 < major, sum(name, members.iter().map(|it| &**it.1)))
                };
                members.into_iter().map(row).collect()
            }
        };
        // Many minor contexts can add up to something that matters.
        rows.iter_mut()
            .for_each(|(is_major, row)| *is_major |= row.tally.is_share_of(self.totals.tally, 100));
        rows.sort_by_key(|(is_major, row)| (!is_major, Reverse(row.tally.rank()), row.id));
        let major = rows.partition_point(|row| row.0);
        self.with_contexts(rows.into_iter().map(|row| Arc::new(row.1)).collect(), major)
    }

    /// A context can use many files, so these rows have the counts of the table of files.
    fn by_file(&self) -> Vec<(bool, ContextView)> {
        let mut users = Map::<_, (Tally, &ContextView, usize)>::default();
        for context in self.tables.contexts.iter() {
            for file in &context.files {
                let known = users.entry(file.id).or_insert((file.tally, context, 0));
                let first = if file.tally.rank() > known.0.rank() {
                    (file.tally, &**context)
                } else {
                    (known.0, known.1)
                };
                *known = (first.0, first.1, known.2 + 1);
            }
        }
        let row = |file: &FileView| {
            let (user, count) =
                users.get(&file.id).map(|it| (it.1.clone(), it.2)).unwrap_or_default();
            let ContextView { pattern, recency, stack, command, processes, advice, .. } = user;
            let (id, tally, files) = (ContextId(file.id.0), file.tally, [file.clone()].into());
            let group = Some((text::safe(file.name()).into(), count));
            let row = ContextView {
                id,
                tally,
                files,
                group,
                pattern,
                recency,
                stack,
                command,
                processes,
                advice,
                ..ContextView::default()
            };
            (false, row)
        };
        self.tables.files.iter().map(row).collect()
    }
}

/// The costliest comes first.
fn sum<'a>(
    name: String,
    mut members: impl ExactSizeIterator<Item = &'a ContextView>,
) -> ContextView {
    let group = Some((name.into(), members.len()));
    let mut sum = ContextView { group, ..members.next().cloned().unwrap_or_default() };
    let mut files = Map::from_iter(sum.files.iter().map(|it| (it.id, it.clone())));
    for member in members {
        sum.tally += member.tally;
        sum.rate += member.rate;
        sum.disk.misses += member.disk.misses;
        sum.disk.unused += member.disk.unused;
        sum.disk.again += member.disk.again;
        sum.pages_hinted += member.pages_hinted;
        sum.pages_prefetched += member.pages_prefetched;
        if let Some(stalls) = &member.stalls {
            Arc::make_mut(sum.stalls.get_or_insert_default()).merge(stalls);
        }
        if let Some(advice) = &member.advice {
            let all = Arc::make_mut(sum.advice.get_or_insert_default());
            all.pages_dropped = all.pages_dropped.saturating_add(advice.pages_dropped);
            all.pages_regretted = all.pages_regretted.saturating_add(advice.pages_regretted);
            all.pages_saved = all.pages_saved.saturating_add(advice.pages_saved);
        }
        for file in &member.files {
            files
                .entry(file.id)
                .and_modify(|it| it.tally += file.tally)
                .or_insert_with(|| file.clone());
        }
    }
    sum.files =
        files.into_values().k_largest_by_key(MAX_FILES, |it| (it.tally.rank(), it.id)).collect();
    sum
}
