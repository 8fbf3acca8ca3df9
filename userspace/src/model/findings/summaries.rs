//! The sentence that says who causes a finding, and how.

use super::Kind;
use super::causes::{self, Blame, Causes, Polluter};
use crate::events::Cause;
use crate::model::profile::{ContextView, Labels, Snapshot, Tally, ancestors};
use crate::support::text;

/// `others` is how many more contexts share the cost.
pub fn summary(causes: &Causes, labels: &Labels, blame: Blame, others: usize) -> String {
    let Blame { kind, cause, context, .. } = blame;
    let (who, file) = (labels.with_source(context), file_name(causes.snapshot, context));
    let footprint = text::pages(context.footprint);
    let room = causes.snapshot.capacity().map(|it| format!(", in {} of cache", text::pages(it)));
    let room = room.unwrap_or_default();
    let each_miss = text::pages(context.tally.pages_read / context.disk.misses.max(1));
    let stalls = context.stalls.as_ref().map_or(String::new(), |stalls| {
        let [median, ..] = stalls.spread();
        format!(
            " It stalled {} times, typically for {}.",
            text::count(stalls.count()),
            text::seconds(median)
        )
    });
    let sentence = match (kind, causes.polluter, causes.large_loop) {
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
        (Kind::Pollution, Some((polluter, pages)), _) => {
            let size = text::pages(pages);
            let culprit = match polluter {
                Polluter::Reader(it) => {
                    format!("one pass over {size} in {}", labels.with_source(it))
                }
                Polluter::Writer(it) => format!("writing {size} in {}", labels.with_source(it)),
                Polluter::Neighbour(name) => {
                    format!("{}, with {size} in the same memory,", text::safe(name))
                }
            };
            format!("{who} re-reads {file}, which {culprit} pushes out.")
        }
        (Kind::SelfEviction, ..) => {
            format!("{who} re-reads {file}, which the program itself drops from the cache.")
        }
        (Kind::Pollution | Kind::TooLittleMemory, ..) => {
            format!("{who} keeps re-reading parts of {footprint} of {file}{room}.")
        }
        (Kind::ColdStart, ..) => {
            format!("{who} reads {file} for the first time, {each_miss} at a time.")
        }
        (Kind::ReadaheadOff, ..) => {
            format!("{who} reads {file} in order, but only {each_miss} at a time.")
        }
        (Kind::ReadBeforeWrite, ..) => {
            format!("{who} overwrites parts of pages of {file}, so each must be read first.")
        }
        (Kind::SlowReads, ..) if blame.pages == 0 => {
            format!("{who} waits for pages of {file} that are already on their way.{stalls}")
        }
        (Kind::SlowReads, ..) => {
            let limit = if causes::is_throughput_bound(context) { "throughput" } else { "latency" };
            format!(
                "{who} reads {file} once, {each_miss} at a time.{stalls} The disk's {limit} limits it."
            )
        }
        (Kind::Metadata, ..) => format!("{who} waits for directories and inodes.{stalls}"),
        (Kind::DirectIo, ..) => {
            format!("{who} uses {file} with O_DIRECT, so no cache helps.{stalls}")
        }
        (Kind::Sync, ..) => format!("{who} waits for writes to {file} to reach the disk.{stalls}"),
        (Kind::SlowWrites, ..) => {
            format!("{who} writes {file} faster than the disk takes it.{stalls}")
        }
        (Kind::Swap, ..) => {
            format!("{who} waits for its own memory to come back from swap.{stalls}")
        }
        (Kind::Unexplained, ..) if cause == Cause::Reclaim => {
            format!("{who} waits while the kernel frees memory.{stalls}")
        }
        (Kind::Unexplained | Kind::OutOfMemory, ..) => {
            format!("{who} stalls longest, for a reason that ampd cannot tell.{stalls}")
        }
    };
    match others {
        0 => sentence,
        1 => format!("{sentence} One other context shares the cost."),
        _ => format!("{sentence} {others} other contexts share the cost."),
    }
}

fn file_name(snapshot: &Snapshot, context: &ContextView) -> String {
    let Some(file) = context.files.first().filter(|it| it.path.is_some()) else {
        return "its files".into();
    };
    let name = text::fit(&text::safe(text::base_name(file.name())), 60);
    let size =
        |it: Tally| if context.tally.pages_read > 0 { it.pages_read } else { it.micros_stalled };
    if size(file.tally) >= size(context.tally) / 4 * 3 {
        return name;
    }
    // The nearest directory that has most of what is known of its files.
    let within = |path: &[u8]| -> u64 {
        context.files.iter().filter(|it| it.name().starts_with(path)).map(|it| size(it.tally)).sum()
    };
    let Some(path) =
        ancestors(file.name()).find(|&it| it.len() > 1 && within(it) >= within(b"") / 4 * 3)
    else {
        return format!("{name} and other files");
    };
    let directory = snapshot.tables.directories.iter().find(|it| *it.path == *path);
    // Others may have used the rest of the directory.
    let count = directory
        .filter(|it| size(context.tally) >= size(it.tally) / 2)
        .map(|it| text::grouped(it.files) + " ");
    let name = text::fit(&text::safe(text::base_name(&path[..path.len() - 1])), 60);
    format!("{}files under {name}/", count.unwrap_or_default())
}
