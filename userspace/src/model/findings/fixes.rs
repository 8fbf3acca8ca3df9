//! What to do about each kind of finding: first what ampd can, then memory, then the source.

use ampd_policies::Pattern;
use itertools::Itertools;

use super::causes::{self, Causes};
use super::{Kind, libraries};
use crate::model::profile::{ContextView, Snapshot};
use crate::model::what_if::WhatIf;
use crate::support::text;

/// A loop in a fixed order has a mean recency of 0, and a reshuffled one of a third.
const RESHUFFLED_RECENCY: f64 = 1.0 / 6.0;

pub fn fix(causes: &Causes, kind: Kind, context: &ContextView, what_if: Option<&WhatIf>) -> String {
    let snapshot = causes.snapshot;
    let culprit = match kind {
        Kind::Loop if !causes::makes_passes(context) => causes.large_loop,
        Kind::Pollution => causes.one_pass,
        _ => None,
    };
    let context = culprit.unwrap_or(context);
    let memory = what_if.and_then(memory_to_add);
    let (remedy, source) = match kind {
        Kind::Loop => {
            ([advice(snapshot)].into_iter().chain(memory).join(" "), restructure_loop(context))
        }
        Kind::WastedReadahead => (tuning(snapshot, context), advise_random(context)),
        Kind::Pollution => (advice(snapshot), drop_behind(context)),
        Kind::TooLittleMemory if causes.all_fits && memory.is_none() => return UNEXPLAINED.into(),
        Kind::TooLittleMemory => (memory.unwrap_or("Add memory.".into()), shrink(context)),
        Kind::ColdStart => (remember(snapshot).into(), PRELOAD.into()),
        Kind::ReadaheadOff => return TURN_READAHEAD_ON.into(),
        Kind::ReadBeforeWrite => return WRITE_WHOLE_PAGES.into(),
        Kind::SlowReads => return READ_FURTHER_AHEAD.into(),
        Kind::Metadata => return TOUCH_FEWER_FILES.into(),
        Kind::DirectIo => return ASK_FOR_MORE_AT_ONCE.into(),
        Kind::Sync => return SYNC_LESS_OFTEN.into(),
        Kind::SlowWrites => return WRITE_LESS.into(),
        Kind::Swap | Kind::OutOfMemory => return NEEDS_OWN_MEMORY.into(),
        Kind::Unexplained => return LOOK_AT_THE_STACK.into(),
    };
    [&*remedy].into_iter().chain(libraries::setting(kind, context)).chain([&*source]).join(" ")
}

const UNEXPLAINED: &str = "All that ampd sees would fit, so look for another process that uses this \
                           memory, or for a call that drops the pages.";
const TURN_READAHEAD_ON: &str = "Check that the disk's read_ahead_kb is not 0. In the source, leave out \
                                 MADV_RANDOM or POSIX_FADV_RANDOM for this pass.";
const WRITE_WHOLE_PAGES: &str = "In the source, write whole pages, through a buffer of a multiple of \
                                 4 KiB; or truncate the file first, if all of it is replaced.";
const READ_FURTHER_AHEAD: &str = "These reads are needed. If the disk is not at its limit, ask for more \
                                  at once: raise its read_ahead_kb, or read in several threads.";
const TOUCH_FEWER_FILES: &str = "Each directory and inode takes a request of its own. Work on several \
                                 directories at once, or keep the data in fewer files.";
const ASK_FOR_MORE_AT_ONCE: &str = "Give the program's own cache more memory, if it has one. In the \
                                    source, make larger requests, or several at once.";
const SYNC_LESS_OFTEN: &str = "Each sync waits for the disk, however little it writes. Sync once for \
                               many writes, as by putting them in one transaction.";
const WRITE_LESS: &str = "The disk's rate of writing is the limit. Use a faster one, or write less, as \
                          by compressing.";
pub const NEEDS_OWN_MEMORY: &str = "Add memory, or have the program use less. The page cache is not \
                                    the cause, so advice cannot help.";
const LOOK_AT_THE_STACK: &str =
    "Its stack shows the call, and the JSON report divides its stalls by cause.";
const PRELOAD: &str = "In the source, ask for the pages ahead of use, in file order, with \
                       posix_fadvise(POSIX_FADV_WILLNEED).";

fn remember(snapshot: &Snapshot) -> &'static str {
    match snapshot.warm_start {
        Some(_) => "Keep --remember: the next start fetches these pages too, if they fit.",
        None => {
            "Run ampd with --remember FILE, and the next start fetches these pages ahead of use."
        }
    }
}

fn advice(snapshot: &Snapshot) -> String {
    match snapshot.totals.pages_saved {
        saved @ 1.. => {
            format!("Keep ampd running: its advice has saved about {}.", text::pages(saved as u64))
        }
        saved if saved < 0 || snapshot.totals.pages_regretted > 0 => {
            "ampd's advice has shown no gain here.".into()
        }
        _ if snapshot.health.advice_enabled => {
            "Keep ampd running: its advice needs a pass or two to gain.".into()
        }
        _ if snapshot.is_whole_host => {
            "Run ampd with --advise, to keep part of the data cached.".into()
        }
        _ => "Run ampd with advice on (without --observe), to keep part of the data cached.".into(),
    }
}

fn tuning(snapshot: &Snapshot, context: &ContextView) -> String {
    let is_its = |file| context.files.iter().any(|used| used.id == file);
    let mut statuses =
        snapshot.tables.readahead.iter().map(|it| &it.status).filter(|it| is_its(it.file));
    if statuses.clone().any(|it| it.times_turned_off > 0) {
        let saved = statuses.filter_map(|it| it.pages_saved).reduce(u64::saturating_add);
        let saved = saved.map(|pages| format!(", and saved about {}", text::pages(pages)));
        return format!(
            "Keep --tune-readahead: it turned readahead off{}.",
            saved.unwrap_or_default()
        );
    }
    match statuses.find_map(|it| it.refusal.as_deref()) {
        Some(why) => format!("ampd could not turn readahead off: {}.", text::safe(why)),
        None => "Run ampd with --tune-readahead, which turns it off while memory is short.".into(),
    }
}

fn memory_to_add(what_if: &WhatIf) -> Option<String> {
    Some(format!("{} more memory would end the re-reading.", text::bytes(what_if.shortfall?)))
}

fn drop_call(context: &ContextView) -> &'static str {
    if context.is_mapped() { "madvise(MADV_PAGEOUT)" } else { "posix_fadvise(POSIX_FADV_DONTNEED)" }
}

fn restructure_loop(context: &ContextView) -> String {
    let reorder = match context.recency {
        Some(RESHUFFLED_RECENCY..) => {
            "shuffle within shards that fit, and use each several times before the next"
        }
        _ if context.pattern == Pattern::Loop => {
            "do more work in each pass, or reverse direction on every other one"
        }
        _ => "do more work in each pass",
    };
    format!(
        "In the source, {reorder}; or keep what fits, and call {} on the rest after use.",
        drop_call(context)
    )
}

fn advise_random(context: &ContextView) -> String {
    match context.is_mapped() {
        true => "In the source, call madvise(MADV_RANDOM) on the mapping.".into(),
        false => "In the source, call posix_fadvise(POSIX_FADV_RANDOM) on the descriptor.".into(),
    }
}

pub fn drop_behind(scan: &ContextView) -> String {
    format!(
        "In the source of the one pass, call {} behind the reader, so that it pushes nothing out.",
        drop_call(scan)
    )
}

fn shrink(context: &ContextView) -> String {
    match context.pattern {
        Pattern::Clustered => "In the source, work in smaller batches, and finish each before the next.".into(),
        _ => "No policy can predict these reads: sort them in batches, or store what is read most side by side.".into(),
    }
}
