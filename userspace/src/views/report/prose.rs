//! The sentences that every view shares, as safe text.

use ampd_policies::Pattern;
use ampd_policies::advisor::Reason;
use itertools::Itertools;

use crate::events::{
    Author, Memory, MemorySource, NameFailure, Probe, ProbeState, Residency, StackFailure,
    WarmState, WarmStatus,
};
use crate::model::profile::{
    CgroupView, ContextView, Counts, Labels, LeftOut, PlotLayout, ReadaheadView, Snapshot,
};
use crate::support::text;

pub const NOTHING_READ: &str = "Nothing was read through the page cache.";

const TUNED_FILES: usize = 3;

const MAPPED_USE_IS_UNSEEN: &str = "A page that stays mapped is used unseen, so the references, hits \
                                    and footprints of mappings are lower bounds.";

/// The likely reasons for an empty capture.
pub const WHY_NOTHING_READ: [&str; 4] = [
    "The target was idle: trace it for longer, or while it is under load.",
    "Another process does the reading, such as a server: trace that one.",
    "It uses O_DIRECT or tmpfs, which bypass the cache.",
    "It reads only mapped pages that are already in memory, which raises no events.",
];

/// What a tally comes to, with `unused` of its pages read in vain.
pub fn counts(counts: Counts, unused: Option<u64>) -> String {
    let unused = unused.filter(|&it| it > 0).map(|it| format!(" ({} unused)", text::pages(it)));
    let read = text::or_unknown(counts.pages_read, text::pages);
    let stalled = counts.seconds().filter(|&it| it > 0.0);
    let parts = [
        Some(format!("{read} read from disk{}", unused.unwrap_or_default())),
        stalled.map(|it| format!("{} stalled", text::seconds(it))),
        Some(format!("{} references", text::or_unknown(counts.references, text::count))),
        counts.hit_ratio.map(|ratio| format!("{} hits", text::percent(ratio))),
    ];
    join(parts, ", ")
}

/// A context's counts and footprint.
pub fn figures(snapshot: &Snapshot, context: &ContextView) -> String {
    let counts = counts(snapshot.counts_of(context), snapshot.pages_unused(context));
    match context.group {
        Some((_, members @ 2..)) => format!("{counts}, in {members} contexts"),
        Some(_) if !context.has_own_sample() => counts,
        _ => format!(
            "{counts}, footprint {}",
            text::or_unknown(snapshot.footprint(context), text::pages)
        ),
    }
}

/// What a context stalled for, and for how long at a time.
pub fn stalls(snapshot: &Snapshot, context: &ContextView) -> Option<String> {
    let stalls = snapshot.known(Probe::Stalls, context.stalls.as_ref()?)?;
    let causes =
        stalls.by_cause.each().filter(|it| it.1 > 0.0).sorted_by(|a, b| b.1.total_cmp(&a.1));
    let mut causes =
        causes.map(|(cause, time)| format!("{} {}", text::name_of(cause), text::seconds(time)));
    let [median, tail, longest] = stalls.spread().map(text::seconds);
    Some(format!(
        "{}; median {median}, 99th percentile {tail}, longest {longest}",
        causes.join(", ")
    ))
}

/// The parts that there are, with a separator between them.
pub fn join(parts: impl IntoIterator<Item = Option<String>>, separator: &str) -> String {
    Vec::from_iter(parts.into_iter().flatten()).join(separator)
}

fn warm_start(status: WarmStatus) -> String {
    let [remembered, fetched, used] =
        [status.pages_remembered, status.pages_fetched, status.pages_used].map(text::pages);
    let state = match status.state {
        WarmState::Waiting => "is waiting for the target to use its pages",
        WarmState::Fetching => "is under way",
        WarmState::Done => "is done",
        WarmState::NoRoom => "ran out of free memory",
        WarmState::Unused => "stopped, as the target reads other pages",
        WarmState::Failed => "failed",
    };
    format!("Warm start {state}: {fetched} fetched and {used} used, of {remembered} remembered.")
}

/// What ampd has read ahead, if anything.
fn prefetch(snapshot: &Snapshot) -> Option<String> {
    let status = snapshot.prefetch.filter(|_| snapshot.totals.pages_prefetched > 0)?;
    let [fetched, used] =
        [snapshot.totals.pages_prefetched, snapshot.prefetches_used()].map(text::pages);
    let gain = match status.micros_saved {
        micros @ 1.. => format!("saved about {} of waiting", text::seconds(micros as f64 / 1e6)),
        _ => "has shown no gain".into(),
    };
    let latency = text::seconds(status.latency.as_secs_f64());
    Some(format!(
        "Reading ahead {gain}: {fetched} fetched and {used} used, from a disk that takes {latency}."
    ))
}

/// What `--tune-readahead` has changed or could not, for the files that matter most.
fn tuning(snapshot: &Snapshot) -> Vec<String> {
    let tuned = &snapshot.tables.readahead;
    let describe = |ReadaheadView { status, path }: &ReadaheadView| {
        let file = text::fit_end(&path.as_ref().map_or(text::UNKNOWN.into(), text::safe), 200);
        let subject = format!("Readahead on {file} in process {}", status.process.0);
        let saved =
            status.pages_saved.map_or("with a saving that cannot be told".into(), |pages| {
                format!("which saved an estimated {}", text::pages(pages))
            });
        match (status.refusal.as_deref().map(text::safe), status.is_off) {
            (Some(why), true) => format!(
                "{subject} is still off: {why}. ampd's keeper goes on trying, and it comes back if the program opens the file anew."
            ),
            (Some(why), false) => format!(
                "{subject} was left on: {why}. The program can turn it off with MADV_RANDOM or POSIX_FADV_RANDOM."
            ),
            (None, true) => format!("{subject} is off, {saved}."),
            (None, false) => format!("{subject} was off for a time, {saved}."),
        }
    };
    let others = tuned.len().checked_sub(TUNED_FILES).filter(|&it| it > 0);
    let others = others.map(|count| format!("The JSON report lists {count} more under readahead."));
    tuned.iter().take(TUNED_FILES).map(describe).chain(others).collect()
}

/// What the axes of an access plot are.
pub fn plot_title(plot: &PlotLayout) -> &'static str {
    if plot.files == 1 { "Offset against time" } else { "Offset against time, files end to end" }
}

/// Why a context has its pattern.
pub fn verdict(context: &ContextView) -> String {
    let footprint =
        if context.footprint > 0 { text::pages(context.footprint) } else { "its data".into() };
    match context.pattern {
        Pattern::Loop => format!(
            "It goes round {footprint}, always back to the pages that it used longest ago. The kernel evicts just those first."
        ),
        Pattern::Sequential => format!("It has read {footprint} without returning to it."),
        Pattern::Clustered => {
            "It returns to the pages that it used last, which suits the kernel's policy.".into()
        }
        Pattern::Probabilistic => "It returns to some pages far more often than to others.".into(),
        Pattern::Other => format!("It returns to parts of {footprint} in no clear order."),
        Pattern::Unknown => "It has not yet read or repeated enough for a verdict.".into(),
    }
}

/// A context's part in the program's own prefetching, if it has one.
pub fn own_prefetch(snapshot: &Snapshot, labels: &Labels, context: &ContextView) -> Option<String> {
    if let Some(&(id, pages)) = context.prefetched_by.first() {
        let asker = snapshot.by_stack().tables.contexts.iter().find(|other| other.id == id);
        let asker = asker.map_or("another context".into(), |asker| labels.of(asker));
        let size = text::pages(pages);
        return Some(format!("{size} of its disk reads were asked for ahead of use ({asker})."));
    }
    let size = (context.pages_hinted > 0).then(|| text::pages(context.pages_hinted))?;
    Some(format!(
        "It asked for {size} ahead of use. Those disk reads are charged to whoever used them."
    ))
}

/// The advice that a context gets, why, and what came of it.
pub fn advice(snapshot: &Snapshot, context: &ContextView) -> String {
    let Some(advice) = &context.advice else {
        let is_on = snapshot.health.advice_enabled;
        return if is_on { "none" } else { "none: advice is off" }.into();
    };
    let mut sentence = text::safe(context.policy().unwrap_or("none"));
    let is_wasteful = snapshot.pages_unused(context) > Some(context.tally.pages_read / 2);
    if is_wasteful && advice.reason == Reason::KernelSuits.to_string() {
        sentence += ": its trouble is readahead, and not which pages are kept";
    } else if !advice.reason.is_empty() {
        sentence += &format!(": {}", text::safe(&advice.reason));
    }
    let size = |pages| (pages > 0).then(|| text::pages(pages));
    let used = text::pages(advice.prefetches_used);
    let effects = [
        size(advice.pages_dropped).map(|size| format!("dropped {size}")),
        size(advice.pages_regretted).map(|size| format!("{size} of it too soon")),
        size(advice.pages_prefetched).map(|size| format!("prefetched {size} ({used} used)")),
        (advice.pages_saved != 0 || advice.pages_dropped > 0).then(|| saving(advice.pages_saved)),
    ];
    let effects = join(effects, ", ");
    if !effects.is_empty() {
        let when = if context.policy().is_some() { "" } else { "earlier advice " };
        sentence += &format!("; {when}{effects}");
    }
    sentence
}

/// What advice did to disk reads, given that there was some.
pub fn saving(pages: i64) -> String {
    if pages == 0 {
        return "had an unknown effect on disk reads".into();
    }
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
        StackFailure::UnknownRuntime => "the version of its language's runtime is not known",
        StackFailure::UnreadableRuntime => "its runtime's frames were gone or could not be read",
        StackFailure::OnHeap => "a virtual thread's outer frames could not be read from the heap",
    }
}

/// How to name the costliest context's code, if that is in a stripped binary.
pub fn missing_names(snapshot: &Snapshot) -> Option<String> {
    let frames = snapshot.by_stack().major_contexts().first()?.stack.frames.iter();
    let own = frames.min_set_by_key(|frame| frame.author());
    let nameless = own.iter().filter(|it| it.symbol.is_none() && it.module.starts_with(b"/"));
    let (count, module) = nameless.map(|it| &it.module).sorted().dedup_with_count().max()?;
    (own[0].author() == Author::Native && count > own.len() / 2).then_some(())?;
    let path = text::fit_end(&text::safe(module), 200);
    let failures = snapshot.health.names_failed.iter().map(|(why, _)| match why {
        NameFailure::MalformedTable => " A binary's own table of names is damaged or too old.",
        NameFailure::NotOnServer => " No debuginfod server had one of the files.",
        NameFailure::WrongBuildId => " A debuginfod server sent the wrong file.",
        NameFailure::ServerFailed => " A debuginfod server failed or took too long.",
    });
    Some(format!(
        "{path} has no names for its functions. Set DEBUGINFOD_URLS, or install its -dbgsym or -debuginfo \
         package, which `find-dbgsym-packages` or `dnf debuginfo-install` can find.{}",
        String::from_iter(failures)
    ))
}

/// What makes the numbers less than they seem, the notes of the capture, and what ampd has done.
pub fn caveats(snapshot: &Snapshot) -> Vec<String> {
    let (mut caveats, health) = (Vec::new(), &snapshot.health);
    for status in snapshot.capture.probes.iter().filter(|it| it.state != ProbeState::Working) {
        let (probe, state) = (text::name_of(status.probe), text::name_of(status.state));
        caveats.push(format!("The probe for {probe} is {state}: {}", text::safe(&status.detail)));
    }
    if health.events_lost > 0 {
        let lost = text::count(health.events_lost);
        caveats.push(format!("{lost} events were lost, so counts are too low."));
    }
    if !health.rested.is_zero() {
        caveats.push(format!(
            "To stay within --cpu-budget, ampd only counted for {} of the time. Patterns, findings and advice cover the rest.",
            text::percent(health.rested.div_duration_f64(snapshot.elapsed).min(1.0))
        ));
    }
    if health.overloaded {
        caveats.push(format!("Overload has lowered the sampling rate to {}.", sampling(snapshot)));
    }
    if snapshot.by_stack().major_contexts().iter().any(|context| context.is_mapped()) {
        caveats.push(MAPPED_USE_IS_UNSEEN.into());
    }
    caveats.extend(snapshot.notes.iter().map(|note| text::safe(&**note)));
    caveats.extend(missing_names(snapshot));
    caveats.extend(prefetch(snapshot));
    caveats.extend(snapshot.warm_start.map(warm_start));
    caveats.extend(tuning(snapshot));
    caveats
}

/// What a table of the first `shown` contexts lacks, if anything.
pub fn contexts_left_out(snapshot: &Snapshot, shown: usize) -> Option<String> {
    let listed = snapshot.tables.contexts.iter().take(shown).cloned().collect();
    left_out(snapshot, "contexts", snapshot.with_contexts(listed, 0).tables.contexts_left_out)
}

pub fn processes_left_out(snapshot: &Snapshot, shown: usize) -> Option<String> {
    let rest = snapshot.tables.processes.iter().skip(shown).map(|row| row.tally);
    left_out(snapshot, "processes", snapshot.tables.processes_left_out.and(rest))
}

pub fn cgroups_left_out(snapshot: &Snapshot, shown: usize) -> Option<String> {
    let rest = snapshot.cgroups.iter().skip(shown).map(|row| row.tally());
    left_out(snapshot, "cgroups", snapshot.cgroups_left_out.and(rest))
}

/// Its name, its limit, the memory that it needs and its first finding, as cells of a table.
pub fn cgroup_cells(cgroup: &CgroupView) -> [String; 4] {
    let diagnosis = cgroup.diagnosis();
    [
        cgroup.names.title() + if cgroup.is_removed { " (removed)" } else { "" },
        text::or_unknown(cgroup.cache, |_| text::or_dash(cgroup.limit(), text::bytes)),
        text::or_dash(diagnosis.memory_needed, |it| {
            format!("{}{}", if diagnosis.is_lower_bound { ">" } else { "" }, text::bytes(it))
        }),
        text::or_dash(diagnosis.findings.first(), |it| text::name_of(it.kind)),
    ]
}

pub fn files_left_out(snapshot: &Snapshot, shown: usize) -> Option<String> {
    let rest = snapshot.tables.files.iter().skip(shown).map(|row| row.tally);
    left_out(snapshot, "files", snapshot.tables.files_left_out.and(rest))
}

fn left_out(snapshot: &Snapshot, noun: &str, left_out: LeftOut) -> Option<String> {
    let counts = snapshot.counts(left_out.tally);
    let references = text::or_unknown(counts.references, text::count);
    let reads = text::or_unknown(counts.pages_read, text::pages);
    let stalled = text::or_unknown(counts.seconds(), text::seconds);
    let rows = if left_out.rows > 0 { format!("{} ", left_out.rows) } else { String::new() };
    (left_out.rows > 0 || !left_out.tally.is_zero()).then(|| {
        format!("Lesser {noun} left out: {rows}(references {references}, disk reads {reads}, stalled {stalled}).")
    })
}

/// A percentage from 0 to 9, where those two mean none and all.
pub fn ninths(percent: u8) -> u8 {
    if percent >= 100 { 9 } else { (u16::from(percent) * 8).div_ceil(99) as u8 }
}

/// Which parts of a file are cached, in at most so many bars.
pub fn cached_map(residency: &Residency, columns: usize) -> String {
    const BARS: [char; 10] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '▇', '█'];
    let parts = residency.parts.chunks(residency.parts.len().div_ceil(columns).max(1));
    let mean = |parts: &[u8]| {
        parts.iter().map(|&it| usize::from(it.min(100))).sum::<usize>().div_ceil(parts.len())
    };
    parts.map(|it| BARS[usize::from(ninths(mean(it) as u8))]).collect()
}

/// Headings and facts about the capture itself.
pub fn facts(snapshot: &Snapshot) -> Vec<(&'static str, String)> {
    let memory = snapshot.busy_memory.map(|state| ("Memory", memory(&state)));
    let health = &snapshot.health;
    let (cpu, lost) = (health.cpu.as_secs_f64(), health.events_lost);
    let [resident, maps] = [health.resident_bytes, health.kernel_map_bytes].map(text::bytes);
    let probes = health.probe_cpu.map(|it| format!("about {:.2} s of CPU more", it.as_secs_f64()));
    let facts = [
        ("Kernel", text::safe(&snapshot.capture.kernel)),
        ("Sampling", format!("{}, {lost} events lost", sampling(snapshot))),
        ("Stacks", stacks(snapshot)),
        ("Own cost", format!("{cpu:.2} s of CPU, {resident} resident, {maps} of kernel maps")),
        ("Probes", probes.unwrap_or("their CPU time is unknown".into())),
    ];
    memory.into_iter().chain(facts).collect()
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
