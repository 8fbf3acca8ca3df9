//! What is wrong, what it costs and what to do: the short list that every view opens with.

mod causes;
mod cgroups;
mod fixes;
mod libraries;
mod summaries;
#[cfg(test)]
mod tests;

use itertools::Itertools;

use self::causes::{Blame, Causes};
use super::finding::NOTABLE_PAGES;
pub use super::finding::{Finding, Kind};
use crate::events::{PREFETCH, Probe};
use crate::model::profile::{ContextView, Labels, Snapshot};
use crate::model::what_if::WhatIf;
use crate::support::text;

/// A finding has this fraction of the cost of the first at least. Stalls matter from this fraction of
/// the busy time, and from this many seconds.
const NOTABLE_SHARE: f64 = 0.05;
const NOTABLE_SECONDS: f64 = 0.1;
/// The context that a finding names has cost this fraction of the costliest at least.
const PAYER_SHARE: f64 = 0.25;
/// A finding adds up all contexts with its cause, and lists those with this fraction of the sum.
const SHARER_SHARE: f64 = 0.001;

/// The costliest first: by time where that is known. `what_if` gives the memory to add.
pub fn findings(snapshot: &Snapshot, what_if: Option<&WhatIf>) -> Vec<Finding> {
    let snapshot = snapshot.by_stack();
    if snapshot.is_divided() {
        return cgroups::costliest(snapshot);
    }
    let (causes, labels) = (Causes::of(snapshot), Labels::new(snapshot));
    let blames = snapshot
        .tables
        .contexts
        .iter()
        .filter(|it| it.id != PREFETCH)
        .flat_map(|it| causes.blame(it));
    let blames = blames.sorted_by(|a, b| b.cost().total_cmp(&a.cost()));
    let by_kind = blames.into_group_map_by(|it| it.kind).into_iter().sorted_by_key(|it| it.0);
    let (mut groups, lesser): (Vec<_>, Vec<_>) = by_kind.partition(|(kind, blames)| {
        is_notable(snapshot, seconds(blames))
            || (kind.is_misuse() && pages(blames) >= NOTABLE_PAGES)
    });
    if groups.is_empty() && is_notable(snapshot, snapshot.totals.tally.seconds_stalled()) {
        let all =
            lesser.into_iter().flat_map(|it| it.1).sorted_by(|a, b| b.cost().total_cmp(&a.cost()));
        groups.extend(Some((Kind::Unexplained, Vec::from_iter(all))).filter(|it| !it.1.is_empty()));
    }
    let cost = |blames: &[Blame]| blames.iter().map(Blame::cost).sum::<f64>();
    groups.sort_by(|a, b| cost(&b.1).total_cmp(&cost(&a.1)));
    let least = groups.first().map_or(0.0, |first| cost(&first.1) * NOTABLE_SHARE);
    groups.retain(|(_, blames)| cost(blames) >= least);
    let finding = |(kind, blames): (Kind, Vec<Blame>)| {
        let worst = Blame { kind, ..payer(&blames) };
        let sharers = blames.iter().take_while(|it| it.cost() >= cost(&blames) * SHARER_SHARE);
        let mut contexts =
            Vec::from_iter([&worst].into_iter().chain(sharers).map(|it| it.context.id).unique());
        let summary = summaries::summary(&causes, &labels, worst, contexts.len() - 1);
        let polluter = causes
            .polluter
            .and_then(|it| it.0.context())
            .filter(|it| kind == Kind::Pollution && !contexts.contains(&it.id));
        contexts.extend(polluter.map(|it| it.id));
        let reading = blames.iter().filter(|it| it.cause.is_reading());
        Finding {
            kind,
            cgroup: None,
            contexts,
            pages_read: pages(&blames),
            seconds_waited: snapshot
                .known(Probe::Waits, reading.fold(0.0, |sum, it| sum + it.seconds)),
            seconds_stalled: snapshot.known(Probe::Stalls, seconds(&blames)),
            is_small: snapshot.stall_share().is_some() && !is_notable(snapshot, seconds(&blames)),
            summary,
            fix: fixes::fix(&causes, kind, worst.context, what_if),
        }
    };
    out_of_memory(snapshot).into_iter().chain(groups.into_iter().map(finding)).collect()
}

/// The costliest that is still at work. Start-up code may have cost more, but is over.
fn payer<'a>(blames: &[Blame<'a>]) -> Blame<'a> {
    let large = || blames.iter().take_while(|it| it.cost() >= blames[0].cost() * PAYER_SHARE);
    let latest = large().map(|it| it.context.last_used).max().unwrap_or(0);
    *large().find(|it| it.context.last_used >= latest / 2).unwrap_or(&blames[0])
}

fn seconds(blames: &[Blame]) -> f64 {
    blames.iter().map(|it| it.seconds).sum()
}

fn pages(blames: &[Blame]) -> u64 {
    blames.iter().map(|it| it.pages).sum()
}

/// Never, if the busy time is unknown.
fn is_notable(snapshot: &Snapshot, seconds: f64) -> bool {
    let least = NOTABLE_SECONDS.max(snapshot.busy_seconds() * NOTABLE_SHARE);
    snapshot.stall_share().is_some() && seconds >= least
}

fn out_of_memory(snapshot: &Snapshot) -> Option<Finding> {
    let (count, command) = snapshot.killed.as_ref()?;
    let limit = snapshot.memory.map(|it| format!(", in {}", text::bytes(it.limit)));
    let others = (*count > 1).then(|| format!(" It has killed {count} processes in all."));
    Some(Finding {
        kind: Kind::OutOfMemory,
        cgroup: None,
        contexts: Vec::new(),
        pages_read: 0,
        seconds_waited: snapshot.known(Probe::Waits, 0.0),
        seconds_stalled: snapshot.known(Probe::Stalls, 0.0),
        is_small: false,
        summary: format!(
            "The kernel killed {} for lack of memory{}.{}",
            text::safe(command),
            limit.unwrap_or_default(),
            others.unwrap_or_default()
        ),
        fix: fixes::NEEDS_OWN_MEMORY.into(),
    })
}

/// What storage is to the target, such as "the problem".
pub fn storage_is(snapshot: &Snapshot) -> Option<&'static str> {
    Some(match snapshot.stall_share()? {
        _ if !is_notable(snapshot, snapshot.totals.tally.seconds_stalled()) => "not the problem",
        ..0.5 => "part of the problem",
        _ => "the problem",
    })
}

/// The sentence that comes before the findings.
pub fn storage_verdict(snapshot: &Snapshot) -> Option<String> {
    let stalled = text::seconds(snapshot.totals.tally.seconds_stalled());
    let (verdict, share) = (storage_is(snapshot)?, text::percent(snapshot.stall_share()?));
    Some(format!("Storage is {verdict}: stalls took {stalled}, {share} of the busy time."))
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
    let snapshot = snapshot.by_stack();
    // That of a sum is its costliest context's.
    let costliest =
        || snapshot.tables.contexts.iter().find(|it| it.id == context.id).map(|it| &**it);
    let context = if context.group.is_some() { costliest()? } else { context };
    if context.id == PREFETCH
        || context.tally.pages_read < NOTABLE_PAGES.max(snapshot.totals.tally.pages_read / 100)
    {
        return None;
    }
    if snapshot.is_divided() {
        return cgroups::at_its_worst(snapshot, context).and_then(|(part, its)| fix(part, its));
    }
    let causes = Causes::of(snapshot);
    let misuses = causes.blame(context).filter(|it| it.kind.is_misuse());
    let worst = misuses.filter(|it| it.pages >= NOTABLE_PAGES / 2).max_by_key(|it| it.pages);
    match worst {
        Some(blame) => Some(fixes::fix(&causes, blame.kind, context, None)),
        None => {
            let (polluter, _) = causes.polluter?;
            polluter.context().filter(|it| it.id == context.id).map(|_| fixes::contain(polluter))
        }
    }
}
