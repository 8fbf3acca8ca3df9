//! The sentences that every view shares, as safe text.

use ampd_policies::Pattern;

use crate::events::{Memory, MemorySource, ProbeState, StackFailure};
use crate::model::profile::{ContextView, Labels, LeftOut, PlotLayout, Snapshot};
use crate::support::text;

pub const NOTHING_READ: &str = "Nothing was read through the page cache.";

const MAPPED_USE_IS_UNSEEN: &str = "A page that stays mapped is used unseen, so the references, hits \
                                    and footprints of mappings are lower bounds.";

/// The likely reasons for an empty capture.
pub const WHY_NOTHING_READ: [&str; 4] = [
    "The target was idle: trace it for longer, or while it is under load.",
    "Another process does the reading, such as a server: trace that one.",
    "It uses O_DIRECT or tmpfs, which bypass the cache.",
    "It reads only mapped pages that are already in memory, which raises no events.",
];

/// Names the context at the top of the table, with its share of the cost.
pub fn costliest(snapshot: &Snapshot, context: &ContextView) -> String {
    let (own, all) = (context.tally, snapshot.totals.tally);
    let (part, whole, noun) = match own.pages_read {
        0 => (own.references, all.references, "references"),
        read => (read, all.pages_read, "disk reads"),
    };
    let what = match context.pattern {
        Pattern::Loop => "a loop over",
        Pattern::Sequential => "one pass over",
        Pattern::Clustered => "clustered reads of",
        Pattern::Probabilistic | Pattern::Other | Pattern::Unknown => "reads of",
    };
    format!(
        "{} of {noun} come from {what} {} in {}.",
        text::percent(part as f64 / whole.max(1) as f64),
        text::pages(context.footprint),
        text::fit(&Labels::new(snapshot).of(context), 200),
    )
}

/// What the axes of an access plot are.
pub fn plot_title(plot: &PlotLayout) -> &'static str {
    if plot.files == 1 { "Offset against time" } else { "Offset against time, files end to end" }
}

/// Why a context has its pattern.
pub fn verdict(context: &ContextView) -> String {
    let footprint = text::pages(context.footprint);
    let recency = context.recency.map_or_else(|| text::UNKNOWN.into(), |mean| format!("{mean:.2}"));
    match context.pattern {
        Pattern::Loop => format!(
            "It goes round {footprint}, always back to the pages that it used longest ago (mean \
             recency {recency}, below 0.4). The kernel evicts just those first."
        ),
        Pattern::Sequential => format!("It has read {footprint} without returning to it."),
        Pattern::Clustered => format!(
            "It returns to the pages that it used last (mean recency {recency}, above 0.6), which \
             suits the kernel's policy."
        ),
        Pattern::Probabilistic => "It returns to some pages far more often than to others.".into(),
        Pattern::Other => format!(
            "It returns to parts of {footprint} in no clear order (mean recency {recency}; \
             random access gives 0.5)."
        ),
        Pattern::Unknown => "It has not yet read or repeated enough for a verdict.".into(),
    }
}

/// A context's part in the program's own prefetching, if it has one.
pub fn own_prefetch(snapshot: &Snapshot, labels: &Labels, context: &ContextView) -> Option<String> {
    if let Some(&(id, pages)) = context.prefetched_by.first() {
        let asker = snapshot.tables.contexts.iter().find(|other| other.id == id);
        let asker = asker.map_or("another context".into(), |asker| labels.of(asker));
        return Some(format!(
            "{} of its disk reads were asked for by {asker}.",
            text::pages(pages)
        ));
    }
    (context.pages_hinted > 0).then(|| {
        format!(
            "It asked for {} ahead of use. Those disk reads are charged to whoever used them.",
            text::pages(context.pages_hinted)
        )
    })
}

/// The advice that a context gets, why, and what came of it.
pub fn advice(snapshot: &Snapshot, context: &ContextView) -> String {
    let Some(advice) = &context.advice else {
        let is_on = snapshot.health.advice_enabled;
        return if is_on { "none" } else { "none: advice is off" }.into();
    };
    let mut sentence = text::safe(context.policy().unwrap_or("none"));
    if !advice.reason.is_empty() {
        sentence += &format!(": {}", text::safe(&advice.reason));
    }
    let mut effects = Vec::new();
    if advice.pages_dropped > 0 {
        effects.push(format!("dropped {}", text::pages(advice.pages_dropped)));
    }
    if advice.pages_regretted > 0 {
        effects.push(format!("{} of it too soon", text::pages(advice.pages_regretted)));
    }
    if advice.pages_prefetched > 0 {
        let (all, used) =
            (text::pages(advice.pages_prefetched), text::pages(advice.prefetches_used));
        effects.push(format!("prefetched {all} ({used} used)"));
    }
    if advice.pages_saved != 0 {
        effects.push(saving(advice.pages_saved));
    }
    if !effects.is_empty() {
        let when = if context.policy().is_some() { "" } else { "earlier advice " };
        sentence += &format!("; {when}{}", effects.join(", "));
    }
    sentence
}

/// What advice did to disk reads.
pub fn saving(pages: i64) -> String {
    let verb = if pages < 0 { "cost" } else { "saved" };
    format!("{verb} an estimated {} of disk reads", text::pages(pages.unsigned_abs()))
}

/// A number of pages saved, which is negative if advice lost.
pub fn signed_pages(pages: i64) -> String {
    format!("{}{}", if pages < 0 { "-" } else { "" }, text::pages(pages.unsigned_abs()))
}

fn memory(memory: &Memory) -> String {
    let limit = match memory.source {
        MemorySource::Host => "the host's",
        MemorySource::CgroupV1 | MemorySource::CgroupV2 => "the cgroup's",
    };
    let [used, size, cached] = [memory.used, memory.limit, memory.cached].map(text::bytes);
    format!("{used} used of {limit} {size}, with {cached} of page cache")
}

/// How finely references are sampled.
pub fn sampling(snapshot: &Snapshot) -> String {
    match snapshot.health.sampling.scale() {
        1 => "exact".into(),
        scale => format!("1 in {scale}"),
    }
}

/// Why a context's stack is not whole, if it is not.
pub fn incomplete_stack(context: &ContextView) -> Option<String> {
    let why = context.stack.failure.map_or("it was not kept", stack_failure);
    (!context.stack.is_complete()).then(|| format!("incomplete stack: {why}"))
}

fn stack_failure(failure: StackFailure) -> &'static str {
    match failure {
        StackFailure::NoUserStack => "a kernel thread has no user stack",
        StackFailure::UnknownMapping => "an address lay in no known mapping",
        StackFailure::UnreadableBinary => "a binary could not be read",
        StackFailure::NoUnwindInfo => "there was no unwind table or frame pointer",
        StackFailure::TooDeep => "it was too deep to copy",
        StackFailure::Overload => "the ring buffer was full",
    }
}

/// What makes the numbers less than they seem, then the notes of the capture.
pub fn caveats(snapshot: &Snapshot) -> Vec<String> {
    let probes =
        snapshot.capture.probes.iter().filter(|status| status.state != ProbeState::Working);
    let mut caveats: Vec<_> = probes
        .map(|status| {
            let (probe, state) = (super::name_of(status.probe), super::name_of(status.state));
            format!("The probe for {probe} is {state}: {}", text::safe(&status.detail))
        })
        .collect();
    let health = &snapshot.health;
    if health.events_lost > 0 {
        caveats.push(format!(
            "{} events were lost, so counts are too low.",
            text::count(health.events_lost)
        ));
    }
    if health.overloaded {
        caveats.push(format!("Overload has lowered the sampling rate to {}.", sampling(snapshot)));
    }
    if snapshot.major_contexts().iter().any(|context| context.is_mapped()) {
        caveats.push(MAPPED_USE_IS_UNSEEN.into());
    }
    caveats.extend(snapshot.notes.iter().map(|note| text::safe(&**note)));
    caveats
}

/// What a table of the first `shown` contexts lacks, if anything.
pub fn contexts_left_out(snapshot: &Snapshot, shown: usize) -> Option<String> {
    let rest = snapshot.tables.contexts.iter().skip(shown).map(|row| row.tally);
    left_out(snapshot, "contexts", snapshot.tables.contexts_left_out.and(rest))
}

pub fn processes_left_out(snapshot: &Snapshot, shown: usize) -> Option<String> {
    let rest = snapshot.tables.processes.iter().skip(shown).map(|row| row.tally);
    left_out(snapshot, "processes", snapshot.tables.processes_left_out.and(rest))
}

pub fn files_left_out(snapshot: &Snapshot, shown: usize) -> Option<String> {
    let rest = snapshot.tables.files.iter().skip(shown).map(|row| row.tally);
    left_out(snapshot, "files", snapshot.tables.files_left_out.and(rest))
}

fn left_out(snapshot: &Snapshot, noun: &str, left_out: LeftOut) -> Option<String> {
    let counts = snapshot.counts(left_out.tally);
    (left_out.rows > 0).then(|| {
        format!(
            "Lesser {noun} left out: {} (references {}, disk reads {}).",
            left_out.rows,
            text::or_unknown(counts.references, text::count),
            text::or_unknown(counts.pages_read, text::pages),
        )
    })
}

/// Headings and facts about the capture itself.
pub fn facts(snapshot: &Snapshot) -> Vec<(&'static str, String)> {
    let memory = snapshot.busy_memory.map(|state| ("Memory", memory(&state)));
    let lost = snapshot.health.events_lost;
    let facts = [
        ("Kernel", text::safe(&snapshot.capture.kernel)),
        ("Sampling", format!("{}, {lost} events lost", sampling(snapshot))),
        ("Stacks", stacks(snapshot)),
        ("Own cost", own_cost(snapshot)),
    ];
    memory.into_iter().chain(facts).collect()
}

fn own_cost(snapshot: &Snapshot) -> String {
    let health = &snapshot.health;
    format!(
        "{:.2} s of CPU, {} resident, {} of kernel maps",
        health.cpu.as_secs_f64(),
        text::bytes(health.resident_bytes),
        text::bytes(health.kernel_map_bytes),
    )
}

fn stacks(snapshot: &Snapshot) -> String {
    let health = &snapshot.health;
    let (recognised, unwound) =
        (text::count(health.stacks_recognised), text::count(health.stacks_unwound));
    let mut sentence = format!("{recognised} recognised in the probe, {unwound} unwound");
    for &(failure, count) in health.stacks_failed.iter().filter(|(_, count)| *count > 0) {
        sentence +=
            &format!(", {} incomplete because {}", text::count(count), stack_failure(failure));
    }
    sentence
}
