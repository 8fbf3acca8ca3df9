//! What to do about each kind of finding: first what ampd can, then memory, then the source.
//!
//! `cargo xtask bench fix/` or a live test applies each one.

use ampd_policies::Pattern;
use itertools::Itertools;

use super::causes::{self, Causes, Polluter};
use super::{Kind, libraries};
use crate::events::{FAST_DISK, FileKind, Memory};
use crate::model::profile::{ContextView, Snapshot};
use crate::model::what_if::WhatIf;
use crate::support::text;

/// A loop in a fixed order has a mean recency of 0, and a reshuffled one of a third.
const RESHUFFLED_RECENCY: f64 = 1.0 / 6.0;
/// Less than this fraction of the waiting is no gain to speak of.
const NOTABLE_SHARE: u64 = 10;

pub fn fix(causes: &Causes, kind: Kind, context: &ContextView, what_if: Option<&WhatIf>) -> String {
    let (snapshot, polluter) = (causes.snapshot, causes.polluter.map(|it| it.0));
    let culprit = match kind {
        Kind::Loop if !causes::makes_passes(context) => causes.large_loop,
        Kind::Pollution => polluter.and_then(Polluter::context),
        _ => None,
    };
    let context = culprit.unwrap_or(context);
    let can_act = context.files.first().is_none_or(|it| can_be_advised(it.kind));
    let memory = what_if.and_then(memory_to_add);
    let (remedies, source): (Vec<Option<String>>, String) = match kind {
        Kind::Loop => {
            (vec![can_act.then(|| advice(snapshot, context)), memory], restructure_loop(context))
        }
        Kind::WastedReadahead => {
            (vec![tuning(snapshot, context).filter(|_| can_act)], advise_random(context))
        }
        Kind::Pollution => {
            let advice = (culprit.is_some() && can_act).then(|| advice(snapshot, context));
            (vec![advice], polluter.map(contain).unwrap_or_default())
        }
        Kind::TooLittleMemory if context.reads_code() => {
            return memory.unwrap_or(ADD_MEMORY.into());
        }
        Kind::TooLittleMemory if causes.all_fits && memory.is_none() => return UNEXPLAINED.into(),
        Kind::TooLittleMemory => (vec![memory.or(Some(ADD_MEMORY.into()))], SORT_READS.into()),
        Kind::ColdStart => {
            (vec![prefetch(snapshot), can_act.then(|| remember(snapshot).into())], PRELOAD.into())
        }
        Kind::SlowReads if causes::is_throughput_bound(context) => return READ_LESS.into(),
        Kind::SlowReads if context.is_piecemeal() => (vec![prefetch(snapshot)], SORT_READS.into()),
        Kind::SlowReads => (vec![prefetch(snapshot)], READ_FURTHER_AHEAD.into()),
        Kind::SelfEviction => return KEEP_PAGES.into(),
        Kind::ReadaheadOff => return TURN_READAHEAD_ON.into(),
        Kind::ReadBeforeWrite => return WRITE_WHOLE_PAGES.into(),
        Kind::Metadata => return WALK_IN_PARALLEL.into(),
        Kind::DirectIo => return ASK_FOR_MORE_AT_ONCE.into(),
        Kind::Sync => return SYNC_LESS_OFTEN.into(),
        Kind::SlowWrites => return WRITE_LESS.into(),
        Kind::Swap | Kind::OutOfMemory => return NEEDS_OWN_MEMORY.into(),
        Kind::Unexplained => return LOOK_AT_THE_STACK.into(),
    };
    let setting = libraries::setting(kind, context).map(String::from);
    remedies.into_iter().chain([setting, Some(source)]).flatten().join(" ")
}

const ADD_MEMORY: &str = "Add memory.";
const UNEXPLAINED: &str = "All that ampd sees would fit, so look for another process that drops these \
                           pages, or for memory that is taken for a short time.";
const SORT_READS: &str = "No policy can predict these reads. In the source, gather them in large \
                          batches, and sort each by its place in the file.";
const KEEP_PAGES: &str = "More memory would not help. Leave out the program's POSIX_FADV_DONTNEED or \
                          MADV_PAGEOUT for data that it reads again.";
const TURN_READAHEAD_ON: &str = "Check that the disk's read_ahead_kb is not 0. In the source, leave out \
                                 MADV_RANDOM or POSIX_FADV_RANDOM for this pass.";
const WRITE_WHOLE_PAGES: &str =
    "In the source, write whole pages, through a buffer of a multiple of 4 KiB.";
const READ_FURTHER_AHEAD: &str = "These reads are needed, so ask for more at once: raise the disk's \
                                  read_ahead_kb, or read in several threads.";
const READ_LESS: &str =
    "These reads are needed. Use a faster disk, or read less, as by compressing.";
const WALK_IN_PARALLEL: &str = "Each directory and inode takes a request of its own. Work on several \
                                directories at once.";
const ASK_FOR_MORE_AT_ONCE: &str = "In the source, make larger requests, or several at once.";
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

fn can_be_advised(kind: FileKind) -> bool {
    matches!(kind, FileKind::Plain | FileKind::Compressed)
}

/// What reading ahead has gained, or would.
fn prefetch(snapshot: &Snapshot) -> Option<String> {
    let status = snapshot.prefetch?;
    let least = snapshot.totals.tally.micros_waited / NOTABLE_SHARE;
    if status.micros_saved > least as i64 {
        let saved = text::seconds(status.micros_saved as f64 / 1e6);
        return Some(format!("Keep ampd running: reading ahead has saved about {saved}."));
    }
    (!snapshot.health.advice_enabled && status.avoidable.as_micros() > least.into()).then(|| {
        let avoidable = text::seconds(status.avoidable.as_secs_f64());
        format!(
            "Run ampd {}: it would read ahead, and save up to {avoidable}.",
            with_advice(snapshot)
        )
    })
}

fn with_advice(snapshot: &Snapshot) -> &'static str {
    if snapshot.is_whole_host { "with --advise" } else { "with advice on (without --observe)" }
}

fn remember(snapshot: &Snapshot) -> &'static str {
    match snapshot.warm_start {
        Some(_) => "Keep --remember: the next start fetches these pages too, if they fit.",
        None => {
            "Run ampd with --remember FILE, and the next start fetches these pages ahead of use."
        }
    }
}

fn advice(snapshot: &Snapshot, context: &ContextView) -> String {
    match snapshot.totals.pages_saved {
        _ if context.advice.as_ref().is_some_and(|it| it.reason == FAST_DISK) => {
            "Advice would save no time on so fast a disk; --save-reads gives it anyway.".into()
        }
        saved @ 1.. => {
            format!("Keep ampd running: its advice has saved about {}.", text::pages(saved as u64))
        }
        saved if saved < 0 || snapshot.totals.pages_regretted > 0 => {
            "ampd's advice has shown no gain here.".into()
        }
        _ if snapshot.health.advice_enabled => {
            "Keep ampd running: its advice needs a pass or two to gain.".into()
        }
        _ => {
            format!("Run ampd {}, to keep part of the data cached.", with_advice(snapshot))
        }
    }
}

fn tuning(snapshot: &Snapshot, context: &ContextView) -> Option<String> {
    let is_its = |file| context.files.iter().any(|used| used.id == file);
    let mut statuses =
        snapshot.tables.readahead.iter().map(|it| &it.status).filter(|it| is_its(it.file));
    if statuses.clone().any(|it| it.times_turned_off > 0) {
        let saved = statuses.filter_map(|it| it.pages_saved).reduce(u64::saturating_add);
        let saved = saved.map(|pages| format!(", and saved about {}", text::pages(pages)));
        let saved = saved.unwrap_or_default();
        return Some(format!("Keep --tune-readahead: it turned readahead off{saved}."));
    }
    let refusal = statuses.find_map(|it| it.refusal.as_deref());
    let refusal =
        refusal.map(|why| format!("ampd could not turn readahead off: {}.", text::safe(why)));
    let would_act =
        !snapshot.health.tunes_readahead && snapshot.busy_memory.is_none_or(Memory::is_full);
    let offer = "Run ampd with --tune-readahead, which turns it off while memory is short.";
    refusal.or(would_act.then(|| offer.into()))
}

fn memory_to_add(what_if: &WhatIf) -> Option<String> {
    let size = text::bytes(what_if.shortfall?);
    Some(match what_if.is_lower_bound {
        true => format!("At least {size} more memory is needed to end the re-reading."),
        false => format!("{size} more memory would end the re-reading."),
    })
}

/// `MADV_PAGEOUT` does nothing on a shared mapping of a file that the caller cannot write.
fn drop_call(context: &ContextView) -> &'static str {
    match context.is_mapped() {
        true => "madvise(MADV_DONTNEED) and then posix_fadvise(POSIX_FADV_DONTNEED)",
        false => "posix_fadvise(POSIX_FADV_DONTNEED)",
    }
}

fn restructure_loop(context: &ContextView) -> String {
    let reorder = match context.recency {
        // Threads that share a scan, and a B-tree's leaves, are out of order too.
        Some(RESHUFFLED_RECENCY..) => {
            " If it shuffles its data, shuffle within shards that fit, and use each several times."
        }
        _ if context.pattern == Pattern::Loop => " Or reverse direction on every other pass.",
        _ => "",
    };
    let call = drop_call(context);
    format!("In the source, keep what fits, and call {call} on the rest after use.{reorder}")
}

fn advise_random(context: &ContextView) -> String {
    let call = match context.is_mapped() {
        true => {
            "In the source, call madvise(MADV_RANDOM) on the mapping, and madvise(MADV_WILLNEED) on \
                 each record of several pages before using it."
        }
        false => "In the source, call posix_fadvise(POSIX_FADV_RANDOM) on the descriptor.",
    };
    format!("{call} That saves bytes, but time only if they are what limits the disk.")
}

/// How to keep it from pushing anything out.
pub fn contain(polluter: Polluter) -> String {
    match polluter {
        Polluter::Reader(scan) => {
            format!("In the source of the one pass, call {} behind the reader.", drop_call(scan))
        }
        Polluter::Writer(_) => {
            "In the source of the writer, call posix_fadvise(POSIX_FADV_DONTNEED) on the file every few MiB.".into()
        }
        Polluter::Neighbour(name) => {
            format!("Give {} a memory limit of its own, in another cgroup.", text::safe(name))
        }
    }
}
