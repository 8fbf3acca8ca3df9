//! What is wrong, what it costs and what to do: the short list that every view opens with.

mod causes;
mod cgroups;
mod fixes;
mod libraries;
#[cfg(test)]
mod tests;

use self::causes::{Blame, Causes};
use super::finding::NOTABLE_PAGES;
pub use super::finding::{Finding, Kind};
use crate::events::Probe;
use crate::model::profile::{ContextView, Labels, Snapshot};
use crate::model::what_if::WhatIf;
use crate::support::text;

/// A finding has this fraction of the cost of the first at least.
const NOTABLE_SHARE: f64 = 0.05;

/// The costliest first: by time waited where that is known. `what_if` gives the memory to add.
pub fn findings(snapshot: &Snapshot, what_if: Option<&WhatIf>) -> Vec<Finding> {
    if snapshot.is_divided() {
        return cgroups::costliest(snapshot);
    }
    let (causes, labels) = (Causes::of(snapshot), Labels::new(snapshot));
    let mut blames =
        Vec::from_iter(snapshot.tables.contexts.iter().flat_map(|it| causes.blame(it)));
    blames.sort_by(|a, b| a.kind.cmp(&b.kind).then(b.cost().total_cmp(&a.cost())));
    let sum = |blames: &[Blame]| blames.iter().map(Blame::cost).sum::<f64>();
    let mut groups = Vec::from_iter(blames.chunk_by(|a, b| a.kind == b.kind));
    groups.retain(|blames| blames.iter().map(|it| it.pages).sum::<u64>() >= NOTABLE_PAGES);
    groups.sort_by(|a, b| sum(b).total_cmp(&sum(a)));
    let least = groups.first().map_or(0.0, |first| sum(first) * NOTABLE_SHARE);
    let finding = |blames: &[Blame]| {
        let Blame { kind, context, .. } = blames[0];
        let notable = blames.iter().take_while(|it| it.cost() >= blames[0].cost() * NOTABLE_SHARE);
        let mut contexts = Vec::from_iter(notable.map(|it| it.context.id));
        let summary = summary(&causes, &labels, kind, context, contexts.len() - 1);
        let polluter =
            causes.one_pass.filter(|it| kind == Kind::Pollution && !contexts.contains(&it.id));
        contexts.extend(polluter.map(|it| it.id));
        Finding {
            kind,
            cgroup: None,
            contexts,
            pages_read: blames.iter().map(|it| it.pages).sum(),
            seconds_waited: snapshot.known(Probe::Waits, blames.iter().map(|it| it.seconds).sum()),
            summary,
            fix: fixes::fix(&causes, kind, context, what_if),
        }
    };
    groups.into_iter().filter(|blames| sum(blames) >= least).map(finding).collect()
}

/// What stands in place of the findings when there are none.
pub fn all_clear(snapshot: &Snapshot) -> String {
    match snapshot.counts(snapshot.totals.tally).pages_read {
        None => "Disk reads cannot be seen on this kernel, so there are no findings.".into(),
        Some(0) => "Nothing is wrong: nothing was read from disk.".into(),
        Some(read @ ..NOTABLE_PAGES) => {
            format!("Nothing is wrong: only {} was read from disk.", text::pages(read))
        }
        Some(read) => format!(
            "Nothing is wrong: {} came from disk, with little waste or re-reading.",
            text::pages(read)
        ),
    }
}

/// What the author of one costly context could change.
pub fn fix(snapshot: &Snapshot, context: &ContextView) -> Option<String> {
    if context.tally.pages_read < NOTABLE_PAGES.max(snapshot.totals.tally.pages_read / 100) {
        return None;
    }
    if snapshot.is_divided() {
        return cgroups::at_its_worst(snapshot, context).and_then(|(part, its)| fix(part, its));
    }
    let causes = Causes::of(snapshot);
    let worst =
        causes.blame(context).filter(|it| it.pages >= NOTABLE_PAGES / 2).max_by_key(|it| it.pages);
    match worst {
        Some(blame) => Some(fixes::fix(&causes, blame.kind, context, None)),
        None => {
            causes.one_pass.filter(|it| it.id == context.id).map(|_| fixes::drop_behind(context))
        }
    }
}

fn summary(
    causes: &Causes,
    labels: &Labels,
    kind: Kind,
    context: &ContextView,
    others: usize,
) -> String {
    let (who, file) = (labels.with_source(context), file_name(context));
    let footprint = text::pages(context.footprint);
    let room = causes.snapshot.capacity().map(|it| format!(", in {} of cache", text::pages(it)));
    let room = room.unwrap_or_default();
    let sentence = match (kind, causes.one_pass, causes.large_loop) {
        (Kind::Loop, _, Some(looping)) if !causes::makes_passes(context) => format!(
            "{who} re-reads {file}, which a loop over {} in {} pushes out.",
            text::pages(looping.footprint),
            labels.with_source(looping),
        ),
        (Kind::Loop, ..) if causes.snapshot.capacity().is_some_and(|it| context.footprint < it) => {
            format!("{who} re-reads {file}, in passes that with others cover more than fits{room}.")
        }
        (Kind::Loop, ..) => format!("{who} loops over {footprint} of {file}{room}."),
        (Kind::WastedReadahead, ..) => {
            let share = causes.unused(context) as f64 / context.tally.pages_read as f64;
            format!(
                "{who} never uses {} of what the kernel reads for it from {file}.",
                text::percent(share)
            )
        }
        (Kind::Pollution, Some(scan), _) => format!(
            "{who} re-reads {file}, which one pass over {} in {} pushes out.",
            text::pages(scan.tally.pages_read),
            labels.with_source(scan),
        ),
        (Kind::Pollution | Kind::TooLittleMemory, ..) => {
            format!("{who} keeps re-reading parts of {footprint} of {file}{room}.")
        }
        (Kind::ColdStart, ..) => format!(
            "{who} reads {file} for the first time, {} at a time.",
            text::pages(context.tally.pages_read / context.disk.misses.max(1)),
        ),
    };
    match others {
        0 => sentence,
        1 => format!("{sentence} One other context shares the cost."),
        _ => format!("{sentence} {others} other contexts share the cost."),
    }
}

fn file_name(context: &ContextView) -> String {
    let Some(file) = context.files.first() else { return "its files".into() };
    let name = text::fit(&text::safe(text::base_name(file.name())), 60);
    let is_one_of_many = file.tally.pages_read < context.tally.pages_read / 4 * 3;
    if is_one_of_many { format!("{name} and other files") } else { name }
}
