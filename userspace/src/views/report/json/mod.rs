//! The JSON report, from a snapshot.

pub mod types;

use std::cmp::Reverse;
use std::io::{self, Write};

use itertools::Itertools;
use serde::{Serialize, Serializer};

use self::types::*;
use super::prose;
use crate::events::{self, PREFETCH, Probe, identity_of};
use crate::model::findings::{self, findings, fix};
use crate::model::profile::{
    self, ByCause, CgroupView, ContextView, DirectoryView, FileView, Grouping, Labels, ProcessView,
    ReadaheadView, Snapshot,
};
use crate::model::what_if::WhatIf;
use crate::support::text::{self, decode, name_of};
use crate::support::units::PAGE_SIZE;

const CONTEXTS_OF_CGROUP: usize = 20;

pub fn write(report: &impl Serialize, out: &mut dyn Write) -> io::Result<()> {
    let mut out = io::BufWriter::with_capacity(64 << 10, EscapeControls(out));
    serde_json::to_writer_pretty(&mut out, report)?;
    writeln!(out).and_then(|()| out.flush())
}

/// They are made one at a time, as all of them together could take many megabytes.
pub struct Contexts<'a>(&'a Snapshot);

impl Contexts<'_> {
    pub fn iter(&self) -> impl Iterator<Item = Context> {
        let labels = Labels::new(self.0);
        self.0.tables.contexts.iter().map(move |row| context(self.0, &labels, row))
    }
}

impl Serialize for Contexts<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_seq(self.iter())
    }
}

pub fn report(snapshot: &Snapshot, group_by: Grouping) -> Report<Contexts<'_>> {
    let Snapshot { capture, totals, tables, .. } = snapshot;
    let what_if = WhatIf::with_curve(snapshot);
    let why_empty = [prose::NOTHING_READ].into_iter().chain(prose::WHY_NOTHING_READ);
    let notes =
        why_empty.filter(|_| totals.tally.is_zero()).chain(snapshot.notes.iter().map(|it| &**it));
    let notes = notes.map(String::from).chain(prose::missing_names(snapshot));
    let left_out = [
        ("contexts", tables.contexts_left_out),
        ("cgroups", snapshot.cgroups_left_out),
        ("processes", tables.processes_left_out),
        ("files", tables.files_left_out),
    ];
    let left_out = left_out.map(|(table, it)| {
        (table.into(), LeftOut { rows: it.rows, counts: snapshot.counts(it.tally) })
    });
    let directory = |it: &DirectoryView| Directory {
        path: decode(&it.path),
        files: it.files,
        counts: snapshot.counts(it.tally),
    };
    let span = |it: &profile::Span| {
        let events::Counts { pages_read, seconds_stalled, .. } = snapshot.counts(it.tally);
        Span {
            seconds: it.end.as_secs_f64(),
            pages_read,
            seconds_stalled,
            stalls: stalls(snapshot, it.stalls),
        }
    };
    Report {
        schema: 1,
        page_size: PAGE_SIZE,
        capture: Capture {
            target: decode(&capture.target),
            kernel: capture.kernel.clone(),
            started_unix_seconds: capture.started_unix_seconds,
            seconds: snapshot.elapsed.as_secs_f64(),
        },
        findings: findings(snapshot, what_if.as_ref()).iter().map(finding).collect(),
        totals: Totals {
            counts: snapshot.counts(totals.tally),
            stalls: stalls(snapshot, totals.stalls),
            stall_share: snapshot.stall_share(),
            pages_written: snapshot.counts(totals.tally).writes,
            pages_unused: snapshot.all_pages_unused(),
            events_lost: snapshot.health.events_lost,
            outcome: Outcome {
                pages_dropped: totals.pages_dropped,
                pages_regretted: totals.pages_regretted,
                pages_prefetched: totals.pages_prefetched,
                estimated_pages_saved: totals.pages_saved,
            },
        },
        memory: snapshot.busy_memory.map(memory),
        what_if,
        readahead: tables.readahead.iter().map(readahead).collect(),
        warm_start: snapshot.warm_start,
        prefetch: snapshot.prefetch.map(|status| Prefetch {
            disk_latency_seconds: status.latency.as_secs_f64(),
            pages_fetched: totals.pages_prefetched,
            pages_used: snapshot.prefetches_used(),
            estimated_seconds_saved: status.micros_saved as f64 / 1e6,
            seconds_avoidable: status.avoidable.as_secs_f64(),
        }),
        health: health(&snapshot.health),
        probes: capture.probes.clone(),
        notes: notes.collect(),
        left_out: left_out.into(),
        group_by,
        contexts: Contexts(snapshot),
        cgroups: snapshot.cgroups.iter().map(|row| cgroup(snapshot, row)).collect(),
        processes: tables.processes.iter().map(|row| process(snapshot, row)).collect(),
        files: tables.files.iter().map(|row| listed_file(snapshot, row)).collect(),
        directories: tables
            .directories
            .iter()
            .sorted_by_key(|it| Reverse(it.tally.rank()))
            .map(directory)
            .collect(),
        timeline: snapshot.timeline.iter().map(span).collect(),
    }
}

fn finding(finding: &findings::Finding) -> Finding {
    let findings::Finding {
        kind,
        cgroup,
        contexts,
        pages_read,
        seconds_waited,
        seconds_stalled,
        summary,
        fix,
        ..
    } = finding.clone();
    let cgroup = cgroup.map(|names| decode(&names.path));
    let contexts = contexts.into_iter().map(text::hex_id).collect();
    Finding { kind, cgroup, contexts, pages_read, seconds_waited, seconds_stalled, summary, fix }
}

fn stalls(snapshot: &Snapshot, by_cause: ByCause) -> Stalls {
    snapshot.known(Probe::Stalls, by_cause.each().collect())
}

fn memory(events::Memory { source, limit, used, cached, uses }: events::Memory) -> Memory {
    let is_known = uses.heap > 0;
    let [heap_bytes, shared_bytes, locked_bytes] =
        [uses.heap, uses.shared, uses.locked].map(|it| is_known.then_some(it));
    Memory {
        source,
        limit_bytes: limit,
        used_bytes: used,
        cached_bytes: cached,
        heap_bytes,
        shared_bytes,
        locked_bytes,
    }
}

fn cgroup(whole: &Snapshot, cgroup: &CgroupView) -> Cgroup {
    let (names, own, diagnosis) = (&cgroup.names, &cgroup.profile, cgroup.diagnosis());
    let labels = Labels::new(own);
    let contexts =
        own.major_contexts().iter().take(CONTEXTS_OF_CGROUP).map(|context| ContextOfCgroup {
            summary: summary(own, &labels, context),
            policy: context.policy().unwrap_or("none").into(),
        });
    Cgroup {
        path: decode(&names.path),
        name: names.title(),
        unit: names.unit.as_deref().map(decode),
        container: names.container_or_id().map(|name| decode(name)),
        container_id: names.container_id.as_deref().map(decode),
        pod: names.pod.as_deref().map(decode),
        namespace: names.namespace.as_deref().map(decode),
        removed: cgroup.is_removed,
        counts: whole.counts(cgroup.tally()),
        stalls: stalls(whole, own.totals.stalls),
        stall_share: own.stall_share(),
        estimated_pages_saved: own.totals.pages_saved,
        limit_bytes: cgroup.limit(),
        memory_to_end_rereading_bytes: diagnosis.memory_needed,
        memory: own.busy_memory.map(memory),
        what_if: (!diagnosis.findings.is_empty()).then(|| WhatIf::brief(own)).flatten(),
        findings: diagnosis.findings.iter().map(finding).collect(),
        contexts: contexts.collect(),
    }
}

fn readahead(ReadaheadView { status, path }: &ReadaheadView) -> Readahead {
    Readahead {
        pid: status.process.0,
        path: path.as_deref().map(decode),
        is_off: status.is_off,
        times_turned_off: status.times_turned_off,
        refusal: status.refusal.as_deref().map(String::from),
        longest_hold_seconds: status.longest_hold.as_secs_f64(),
        estimated_pages_saved: status.pages_saved,
    }
}

fn health(health: &events::Health) -> Health {
    Health {
        sampling_rate: 1.0 / health.sampling.scale() as f64,
        overloaded: health.overloaded,
        advice_enabled: health.advice_enabled,
        cpu_seconds: health.cpu.as_secs_f64(),
        probe_cpu_seconds: health.probe_cpu.map(|it| it.as_secs_f64()),
        seconds_unwatched: 0.0,
        seconds_rested: health.rested.as_secs_f64(),
        resident_bytes: health.resident_bytes,
        kernel_map_bytes: health.kernel_map_bytes,
        stacks_recognised: health.stacks_recognised,
        stacks_unwound: health.stacks_unwound,
        stacks_failed: health.stacks_failed.iter().map(|&(why, it)| (name_of(why), it)).collect(),
        names_failed: health.names_failed.iter().map(|&(why, it)| (name_of(why), it)).collect(),
    }
}

fn summary(snapshot: &Snapshot, labels: &Labels, context: &ContextView) -> Summary {
    let (id, label, counts) = (context.hex_id(), labels.of(context), snapshot.counts_of(context));
    let footprint_pages = snapshot.footprint(context);
    let stalls = stalls(snapshot, context.stalls_by_cause());
    let key = Some(format!(
        "{:016x}",
        context
            .group
            .as_ref()
            .map_or_else(|| context.stack.key(), |it| identity_of(it.0.as_bytes()))
    ));
    Summary { id, key, label, pattern: context.pattern, counts, stalls, footprint_pages }
}

fn context(snapshot: &Snapshot, labels: &Labels, context: &ContextView) -> Context {
    let advice = context.advice.clone().unwrap_or_default();
    let wasted = if context.id == PREFETCH { context.tally.pages_read } else { 0 };
    let prefetcher = |&(id, pages)| Prefetcher { id: text::hex_id(id), pages };
    let spread =
        snapshot.known(Probe::Stalls, context.stalls.as_ref()).flatten().map(|it| it.spread());
    let [stall_p50_seconds, stall_p99_seconds, stall_max_seconds] =
        spread.map_or([None; 3], |it| it.map(Some));
    Context {
        stall_p50_seconds,
        stall_p99_seconds,
        stall_max_seconds,
        summary: summary(snapshot, labels, context),
        members: context.group.as_ref().map(|it| it.1),
        command: decode(&context.command),
        recency: context.recency,
        distinct_pages: snapshot
            .known(Probe::Reads, context.distinct_pages)
            .filter(|_| context.has_own_sample()),
        pages_unused: snapshot.pages_unused(context),
        counts_are_lower_bounds: context.is_mapped(),
        pages_hinted: context.pages_hinted,
        prefetched_by: context.prefetched_by.iter().map(prefetcher).collect(),
        files: context.files.iter().map(|row| file(snapshot, row)).collect(),
        fix: fix(snapshot, context),
        advice: Advice {
            policy: context.policy().unwrap_or("none").into(),
            reason: advice.reason.clone(),
            outcome: Outcome {
                pages_dropped: advice.pages_dropped,
                pages_regretted: advice.pages_regretted,
                pages_prefetched: advice.pages_prefetched + context.pages_prefetched + wasted,
                estimated_pages_saved: advice.pages_saved,
            },
            prefetches_used: advice.prefetches_used + context.pages_prefetched,
            prefetches_wasted: advice.prefetches_wasted + wasted,
        },
        stack_complete: context.stack.is_complete(),
        stack_failure: context.stack.failure,
        stack: context.stack.frames.iter().map(|it| frame(it)).collect(),
    }
}

fn frame(frame: &events::Frame) -> Frame {
    let events::Frame { offset, line, inlined, .. } = *frame;
    let (symbol, file) =
        (frame.symbol.as_deref().map(String::from), frame.file.as_deref().map(decode));
    Frame {
        symbol,
        file,
        line,
        inlined,
        module: decode(&frame.module),
        offset,
        language: Some(frame.language()),
    }
}

fn process(snapshot: &Snapshot, process: &ProcessView) -> Process {
    let ProcessView { id, ref command, pattern, tally, exited, .. } = *process;
    let (policy, counts) = (process.policy().into(), snapshot.counts(tally));
    let stalls = stalls(snapshot, process.stalls);
    Process { pid: id.0, command: decode(command), pattern, policy, counts, stalls, exited }
}

fn file(snapshot: &Snapshot, file: &FileView) -> File {
    File { path: decode(file.name()), counts: snapshot.counts(file.tally) }
}

fn listed_file(snapshot: &Snapshot, row: &FileView) -> ListedFile {
    let now = snapshot.residency.get(&row.id);
    ListedFile {
        file: file(snapshot, row),
        size_bytes: now.map(|it| it.size),
        cached_bytes: now.map(|it| it.cached),
        dirty_bytes: now.and_then(|it| it.dirty),
        cached_map: now.map(|it| {
            it.parts.iter().map(|&part| char::from(b'0' + prose::ninths(part))).collect()
        }),
    }
}

/// Escapes the controls that JSON allows in a string but a terminal would obey. The serialiser
/// writes whole characters at a time, and has already escaped those below a space.
struct EscapeControls<'a>(&'a mut dyn Write);

impl Write for EscapeControls<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.is_ascii() && !bytes.contains(&0x7f) {
            return self.0.write_all(bytes).map(|()| bytes.len());
        }
        let is_control = |character| character > ' ' && text::is_unsafe(character);
        let mut rest = str::from_utf8(bytes).map_err(io::Error::other)?;
        while let Some((at, control)) = rest.char_indices().find(|&(_, found)| is_control(found)) {
            write!(self.0, "{}\\u{:04x}", &rest[..at], u32::from(control))?;
            rest = &rest[at + control.len_utf8()..];
        }
        self.0.write_all(rest.as_bytes())?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}
