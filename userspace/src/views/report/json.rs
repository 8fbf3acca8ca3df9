//! The JSON report. `docs/report.schema.json` describes it.

use std::collections::hash_map::Entry;
use std::io::{self, Write};
use std::rc::Rc;
use std::sync::Arc;

use serde::ser::{Error, SerializeSeq};
use serde::{Serialize, Serializer};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Map, Value, json};

use super::prose;
use crate::events::{AdviceStatus, Frame, Language, Memory, Probe};
use crate::model::findings::{Finding, findings, fix};
use crate::model::profile::{
    CgroupView, ContextView, FileView, Labels, LeftOut, ProcessView, ReadaheadView, Snapshot,
};
use crate::model::what_if::WhatIf;
use crate::support::text;
use crate::support::units::PAGE_SIZE;

const SCHEMA: u32 = 1;
const CONTEXTS_OF_CGROUP: usize = 20;
const MAX_FRAME_TEXTS: usize = 7000;

/// The contexts are made one at a time, as all of them together could take many megabytes.
#[derive(Serialize)]
struct Report<'a> {
    schema: u32,
    page_size: u64,
    #[serde(flatten)]
    overview: Value,
    #[serde(serialize_with = "contexts")]
    contexts: &'a Snapshot,
    cgroups: Vec<Value>,
    processes: Vec<Value>,
    files: Vec<Value>,
}

pub fn write(snapshot: &Snapshot, out: &mut dyn Write) -> io::Result<()> {
    let report = Report {
        schema: SCHEMA,
        page_size: PAGE_SIZE,
        overview: overview(snapshot),
        contexts: snapshot,
        cgroups: snapshot.cgroups.iter().map(|row| cgroup(snapshot, row)).collect(),
        processes: snapshot.tables.processes.iter().map(|row| process(snapshot, row)).collect(),
        files: snapshot.tables.files.iter().map(|row| file(snapshot, row)).collect(),
    };
    let mut out = io::BufWriter::with_capacity(64 << 10, EscapeControls(out));
    serde_json::to_writer_pretty(&mut out, &report)?;
    writeln!(out).and_then(|()| out.flush())
}

fn overview(snapshot: &Snapshot) -> Value {
    let Snapshot { capture, totals, tables, .. } = snapshot;
    let counts = snapshot.counts(totals.tally);
    let what_if = WhatIf::with_curve(snapshot);
    json!({
        "findings": findings(snapshot, what_if.as_ref()).iter().map(finding).collect::<Value>(),
        "readahead": tables.readahead.iter().map(readahead).collect::<Value>(),
        "warm_start": snapshot.warm_start,
        "capture": {
            "target": text::decode(&capture.target),
            "kernel": capture.kernel,
            "started_unix_seconds": capture.started_unix_seconds,
            "seconds": snapshot.elapsed.as_secs_f64(),
        },
        "totals": {
            "references": counts.references,
            "faults": snapshot.known(Probe::Faults, totals.faults),
            "writes": snapshot.known(Probe::Writes, totals.tally.writes),
            "pages_read": counts.pages_read,
            "hit_ratio": counts.hit_ratio,
            "seconds_waited": counts.seconds_waited,
            "pages_unused": snapshot.all_pages_unused(),
            "events_lost": snapshot.health.events_lost,
            "pages_dropped": totals.pages_dropped,
            "pages_regretted": totals.pages_regretted,
            "pages_prefetched": totals.pages_prefetched,
            "estimated_pages_saved": totals.pages_saved,
        },
        "memory": snapshot.busy_memory.map(memory),
        "health": health(snapshot),
        "what_if": what_if,
        "probes": capture.probes,
        "notes": notes(snapshot),
        "left_out": {
            "contexts": left_out(snapshot, tables.contexts_left_out),
            "cgroups": left_out(snapshot, snapshot.cgroups_left_out),
            "processes": left_out(snapshot, tables.processes_left_out),
            "files": left_out(snapshot, tables.files_left_out),
        },
    })
}

fn finding(finding: &Finding) -> Value {
    json!({
        "kind": finding.kind,
        "cgroup": finding.cgroup.as_ref().map(|names| text::decode(&names.path)),
        "contexts": finding.contexts.iter().map(|id| format!("{:016x}", id.0)).collect::<Value>(),
        "pages_read": finding.pages_read,
        "seconds_waited": finding.seconds_waited,
        "summary": finding.summary,
        "fix": finding.fix,
    })
}

fn memory(memory: Memory) -> Value {
    json!({
        "source": memory.source,
        "limit_bytes": memory.limit,
        "used_bytes": memory.used,
        "cached_bytes": memory.cached,
    })
}

fn cgroup(whole: &Snapshot, cgroup: &CgroupView) -> Value {
    let (names, own, diagnosis) = (&cgroup.names, &cgroup.profile, cgroup.diagnosis());
    let (counts, labels) = (whole.counts(cgroup.tally()), Labels::new(own));
    let brief = |context: &Arc<ContextView>| {
        let counts = own.counts_of(context);
        json!({
            "id": context.hex_id(),
            "label": labels.of(context),
            "pattern": context.pattern,
            "references": counts.references,
            "pages_read": counts.pages_read,
            "seconds_waited": counts.seconds_waited,
            "footprint_pages": own.footprint(context),
            "policy": context.policy().unwrap_or("none"),
        })
    };
    json!({
        "path": text::decode(&names.path),
        "name": names.title(),
        "unit": names.unit.as_deref().map(text::decode),
        "container": names.container_or_id().map(|name| text::decode(name)),
        "container_id": names.container_id.as_deref().map(text::decode),
        "pod": names.pod.as_deref().map(text::decode),
        "namespace": names.namespace.as_deref().map(text::decode),
        "removed": cgroup.is_removed,
        "references": counts.references,
        "pages_read": counts.pages_read,
        "seconds_waited": counts.seconds_waited,
        "estimated_pages_saved": own.totals.pages_saved,
        "limit_bytes": cgroup.limit(),
        "memory_to_end_rereading_bytes": diagnosis.memory_needed,
        "memory": own.busy_memory.map(memory),
        "what_if": (!diagnosis.findings.is_empty()).then(|| WhatIf::brief(own)),
        "findings": diagnosis.findings.iter().map(finding).collect::<Value>(),
        "contexts": own.major_contexts().iter().take(CONTEXTS_OF_CGROUP).map(brief).collect::<Value>(),
    })
}

fn readahead(ReadaheadView { status, path }: &ReadaheadView) -> Value {
    json!({
        "pid": status.process,
        "path": path.as_deref().map(text::decode),
        "is_off": status.is_off,
        "times_turned_off": status.times_turned_off,
        "refusal": status.refusal,
        "longest_hold_seconds": status.longest_hold.as_secs_f64(),
        "estimated_pages_saved": status.pages_saved,
    })
}

fn notes(snapshot: &Snapshot) -> Vec<&str> {
    let why_empty = [prose::NOTHING_READ].into_iter().chain(prose::WHY_NOTHING_READ);
    let why_empty = why_empty.filter(|_| snapshot.totals.tally.is_zero());
    why_empty.chain(snapshot.notes.iter().map(AsRef::as_ref)).collect()
}

fn health(snapshot: &Snapshot) -> Value {
    let health = &snapshot.health;
    let failed = health.stacks_failed.iter();
    let failed: Map<_, _> =
        failed.map(|&(why, count)| (super::name_of(why), count.into())).collect();
    json!({
        "sampling_rate": 1.0 / health.sampling.scale() as f64,
        "overloaded": health.overloaded,
        "advice_enabled": health.advice_enabled,
        "cpu_seconds": health.cpu.as_secs_f64(),
        "seconds_unwatched": 0.0,
        "seconds_rested": health.rested.as_secs_f64(),
        "resident_bytes": health.resident_bytes,
        "kernel_map_bytes": health.kernel_map_bytes,
        "stacks_recognised": health.stacks_recognised,
        "stacks_unwound": health.stacks_unwound,
        "stacks_failed": failed,
    })
}

fn contexts<S: Serializer>(snapshot: &&Snapshot, serializer: S) -> Result<S::Ok, S::Error> {
    let labels = Labels::new(snapshot);
    // Frames are most of a report, and stacks share them, so each is made into text once.
    let mut texts = ampd_policies::Map::<*const Frame, Rc<RawValue>>::default();
    let mut text_of = |frame: &Arc<Frame>| {
        if texts.len() >= MAX_FRAME_TEXTS {
            texts.clear();
        }
        Ok(Rc::clone(match texts.entry(Arc::as_ptr(frame)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(to_raw_value(&JsonFrame::of(frame))?.into()),
        }))
    };
    let mut rows = serializer.serialize_seq(None)?;
    for row in snapshot.tables.contexts.iter() {
        let stack: serde_json::Result<_> = row.stack.frames.iter().map(&mut text_of).collect();
        let stack = stack.map_err(S::Error::custom)?;
        rows.serialize_element(&Context { rest: context(snapshot, &labels, row), stack })?;
    }
    rows.end()
}

#[derive(Serialize)]
struct Context {
    #[serde(flatten)]
    rest: Value,
    stack: Vec<Rc<RawValue>>,
}

#[derive(Serialize)]
struct JsonFrame<'a> {
    file: Option<String>,
    inlined: bool,
    language: Language,
    line: Option<u32>,
    module: String,
    offset: u64,
    symbol: Option<&'a str>,
}

fn context(snapshot: &Snapshot, labels: &Labels, context: &ContextView) -> Value {
    let counts = snapshot.counts_of(context);
    json!({
        "id": context.hex_id(),
        "label": labels.of(context),
        "command": text::decode(&context.command),
        "pattern": context.pattern,
        "recency": context.recency,
        "references": counts.references,
        "faults": snapshot.known(Probe::Faults, context.faults),
        "writes": snapshot.known(Probe::Writes, context.tally.writes),
        "distinct_pages": snapshot.known(Probe::Reads, context.distinct_pages),
        "footprint_pages": snapshot.footprint(context),
        "pages_read": counts.pages_read,
        "hit_ratio": counts.hit_ratio,
        "seconds_waited": counts.seconds_waited,
        "pages_unused": snapshot.pages_unused(context),
        "counts_are_lower_bounds": context.is_mapped(),
        "pages_hinted": context.pages_hinted,
        "prefetched_by": context.prefetched_by.iter().map(|(id, pages)| {
            json!({ "id": format!("{:016x}", id.0), "pages": pages })
        }).collect::<Value>(),
        "stack_complete": context.stack.is_complete(),
        "stack_failure": context.stack.failure,
        "files": context.files.iter().map(|row| file(snapshot, row)).collect::<Value>(),
        "fix": fix(snapshot, context),
        "advice": advice(context, &context.advice.clone().unwrap_or_default()),
    })
}

fn advice(context: &ContextView, advice: &AdviceStatus) -> Value {
    json!({
        "policy": context.policy().unwrap_or("none"),
        "reason": advice.reason,
        "pages_dropped": advice.pages_dropped,
        "pages_regretted": advice.pages_regretted,
        "pages_prefetched": advice.pages_prefetched,
        "prefetches_used": advice.prefetches_used,
        "prefetches_wasted": advice.prefetches_wasted,
        "estimated_pages_saved": advice.pages_saved,
    })
}

impl<'a> JsonFrame<'a> {
    fn of(frame: &'a Frame) -> Self {
        Self {
            file: frame.file.as_deref().map(text::decode),
            inlined: frame.inlined,
            language: frame.language(),
            line: frame.line,
            module: text::decode(&frame.module),
            offset: frame.offset,
            symbol: frame.symbol.as_deref(),
        }
    }
}

fn process(snapshot: &Snapshot, process: &ProcessView) -> Value {
    let counts = snapshot.counts(process.tally);
    json!({
        "pid": process.id,
        "command": text::decode(&process.command),
        "pattern": process.pattern,
        "policy": process.policy(),
        "references": counts.references,
        "pages_read": counts.pages_read,
        "seconds_waited": counts.seconds_waited,
        "exited": process.exited,
    })
}

fn file(snapshot: &Snapshot, file: &FileView) -> Value {
    let counts = snapshot.counts(file.tally);
    json!({
        "path": text::decode(file.name()),
        "references": counts.references,
        "pages_read": counts.pages_read,
        "seconds_waited": counts.seconds_waited,
    })
}

fn left_out(snapshot: &Snapshot, left_out: LeftOut) -> Value {
    let counts = snapshot.counts(left_out.tally);
    json!({ "rows": left_out.rows, "references": counts.references, "pages_read": counts.pages_read })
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
