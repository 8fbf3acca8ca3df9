//! Plain text: the status line, the summary at exit, and the whole report.

use std::io::{self, Write};

use super::prose;
use crate::model::fix;
use crate::model::profile::{
    ContextView, Counts, Labels, Snapshot, Tally, frame_name, frame_source,
};
use crate::model::what_if::{Curves, WhatIf};
use crate::support::text;

const SUMMARY_CONTEXTS: usize = 5;
const BRIEF_FILES: usize = 2;
const REPORT_CONTEXTS: usize = 100;
const REPORT_ROWS: usize = 30;
const COLUMNS: usize = 100;

/// The last second, on one line with no newline.
pub fn status_line(snapshot: &Snapshot) -> String {
    let now = snapshot.history.recent().next_back().unwrap_or_default();
    let rate = snapshot.counts(now.rate);
    let mut line = format!(
        "ampd: {}  refs {}/s  disk {}/s",
        text::clock(snapshot.elapsed),
        text::or_unknown(rate.references, text::count),
        text::or_unknown(rate.pages_read, text::pages),
    );
    if let Some(ratio) = rate.hit_ratio {
        line += &format!("  hits {}", text::percent(ratio));
    }
    if let Some(memory) = snapshot.memory {
        line += &format!("  memory {} of {}", text::bytes(memory.used), text::bytes(memory.limit));
    }
    if snapshot.totals.pages_saved != 0 {
        line += &format!("  saved ~{}", prose::signed_pages(snapshot.totals.pages_saved));
    }
    if snapshot.health.events_lost > 0 {
        line += &format!("  lost {}", text::count(snapshot.health.events_lost));
    }
    let busiest = snapshot.tables.contexts.iter().max_by_key(|context| context.rate.rank());
    if let Some(context) = busiest.filter(|context| !context.rate.is_zero()) {
        let label = text::fit(&Labels::new(snapshot).of(context), 48);
        line += &format!("  top: {} in {label}", context.pattern.name());
    }
    line
}

/// The costliest contexts and what to do about them, as lines that each end in a newline.
pub fn summary(snapshot: &Snapshot) -> String {
    let mut out = Vec::new();
    // Writing to memory cannot fail.
    let _ = write_summary(snapshot, &mut out);
    String::from_utf8_lossy(&out).into_owned()
}

fn write_summary(snapshot: &Snapshot, out: &mut dyn Write) -> io::Result<()> {
    if snapshot.totals.tally.is_zero() {
        write_nothing_read("ampd: ", out)?;
    } else {
        writeln!(out, "ampd: {}", totals(snapshot))?;
        let labels = Labels::new(snapshot);
        let shown = snapshot.tables.major_contexts.clamp(1, SUMMARY_CONTEXTS);
        for (index, context) in snapshot.tables.contexts.iter().take(shown).enumerate() {
            writeln!(out, "\n{}. {} in {}", index + 1, context.pattern.name(), labels.of(context))?;
            write_context_brief(snapshot, &labels, context, out)?;
        }
        writeln!(out)?;
        write_lines(prose::contexts_left_out(snapshot, shown), out)?;
        write_lines(WhatIf::brief(snapshot).iter().flat_map(WhatIf::sentences), out)?;
    }
    prose::caveats(snapshot).iter().try_for_each(|caveat| field(out, "Note: ", caveat))
}

/// The `.txt` report.
pub fn write(snapshot: &Snapshot, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "ampd report on {}\n", text::safe(&snapshot.capture.target))?;
    field(out, "Totals    ", &totals(snapshot))?;
    for (heading, fact) in prose::facts(snapshot) {
        field(out, &format!("{heading:10}"), &fact)?;
    }
    prose::caveats(snapshot).iter().try_for_each(|caveat| field(out, "Note      ", caveat))?;
    writeln!(out)?;
    if snapshot.totals.tally.is_zero() {
        return write_nothing_read("", out);
    }

    writeln!(out, "CONTEXTS")?;
    let labels = Labels::new(snapshot);
    let shown = snapshot.tables.major_contexts.clamp(1, REPORT_CONTEXTS);
    for (index, context) in snapshot.tables.contexts.iter().take(shown).enumerate() {
        writeln!(out, "\n{}. {} in {}", index + 1, context.pattern.name(), labels.of(context))?;
        write_context_brief(snapshot, &labels, context, out)?;
        write_context_detail(context, out)?;
    }
    writeln!(out)?;
    write_lines(prose::contexts_left_out(snapshot, shown), out)?;
    if let Some(what_if) = WhatIf::with_curve(snapshot) {
        write_what_if(&what_if, out)?;
    }
    write_processes(snapshot, out)?;
    write_files(snapshot, out)
}

fn totals(snapshot: &Snapshot) -> String {
    let mut line = format!(
        "in {:.1} s, {}",
        snapshot.elapsed.as_secs_f64(),
        counts(snapshot.counts(snapshot.totals.tally))
    );
    if snapshot.totals.pages_saved != 0 {
        line += &format!("; advice {}", prose::saving(snapshot.totals.pages_saved));
    }
    line
}

fn counts(counts: Counts) -> String {
    let hits = counts.hit_ratio.map(|ratio| format!(", {} hits", text::percent(ratio)));
    format!(
        "{} read from disk, {} references{}",
        text::or_unknown(counts.pages_read, text::pages),
        text::or_unknown(counts.references, text::count),
        hits.unwrap_or_default(),
    )
}

fn write_nothing_read(prefix: &str, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "{prefix}{} Likely reasons:", prose::NOTHING_READ)?;
    prose::WHY_NOTHING_READ.iter().try_for_each(|reason| writeln!(out, "  - {reason}"))
}

fn write_context_brief(
    snapshot: &Snapshot,
    labels: &Labels,
    context: &ContextView,
    out: &mut dyn Write,
) -> io::Result<()> {
    writeln!(
        out,
        "   {}, footprint {}",
        counts(snapshot.counts_of(context)),
        text::or_unknown(snapshot.footprint(context), text::pages)
    )?;
    for (index, file) in context.files.iter().take(BRIEF_FILES).enumerate() {
        let heading = if index == 0 { "files" } else { "" };
        let has_more = index + 1 == BRIEF_FILES && context.files.len() > BRIEF_FILES;
        let more = if has_more { ", and others" } else { "" };
        writeln!(out, "   {heading:9}{}{more}", text::safe(file.name()))?;
    }
    if let Some(prefetch) = prose::own_prefetch(snapshot, labels, context) {
        field(out, "   hints    ", &prefetch)?;
    }
    field(out, "   advice   ", &prose::advice(snapshot, context))?;
    fix(snapshot, context).map_or(Ok(()), |fix| field(out, "   fix      ", &fix))
}

fn write_context_detail(context: &ContextView, out: &mut dyn Write) -> io::Result<()> {
    field(out, "   verdict  ", &prose::verdict(context))?;
    writeln!(out, "   context  {} in {}", context.hex_id(), text::safe(&context.command))?;
    let frames = context.stack.frames.iter().map(|frame| {
        let inlined = if frame.inlined { " (inlined)" } else { "" };
        format!("{}{inlined}  {}", frame_name(frame), frame_source(frame))
    });
    for (index, line) in frames.chain(prose::incomplete_stack(context)).enumerate() {
        writeln!(out, "   {:9}{}", if index == 0 { "stack" } else { "" }, line.trim_end())?;
    }
    Ok(())
}

fn write_what_if(what_if: &WhatIf, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "\nWHAT IF\n")?;
    write_lines(what_if.sentences(), out)?;
    let Curves { across, points, .. } = what_if.curves();
    writeln!(
        out,
        "\n{:>10}   LRU  KERNEL  AUTO   OPT  (simulated miss ratios)",
        across.to_uppercase()
    )?;
    for point in points {
        let [lru, kernel, auto, opt] =
            [point.lru, point.kernel, point.auto, point.opt].map(text::percent);
        writeln!(
            out,
            "{:>10}  {lru:>4}  {kernel:>6}  {auto:>4}  {opt:>4}",
            text::bytes(point.memory_bytes)
        )?;
    }
    Ok(())
}

fn write_lines(lines: impl IntoIterator<Item = String>, out: &mut dyn Write) -> io::Result<()> {
    lines.into_iter().try_for_each(|line| writeln!(out, "{line}"))
}

fn write_processes(snapshot: &Snapshot, out: &mut dyn Write) -> io::Result<()> {
    let processes = &snapshot.tables.processes;
    writeln!(out, "\nPROCESSES\n\n{COUNT_HEADINGS}      PID  PATTERN        POLICY  COMMAND")?;
    for process in processes.iter().take(REPORT_ROWS) {
        let (counts, command) =
            (count_columns(snapshot, process.tally), text::safe(&process.command));
        let (pid, pattern, policy) = (process.id.0, process.pattern.name(), process.policy());
        writeln!(out, "{counts}  {pid:7}  {pattern:13}  {policy:6}  {command}")?;
    }
    write_lines(prose::processes_left_out(snapshot, REPORT_ROWS), out)
}

fn write_files(snapshot: &Snapshot, out: &mut dyn Write) -> io::Result<()> {
    let files = &snapshot.tables.files;
    writeln!(out, "\nFILES\n\n{COUNT_HEADINGS}  PATH")?;
    for file in files.iter().take(REPORT_ROWS) {
        writeln!(out, "{}  {}", count_columns(snapshot, file.tally), text::safe(file.name()))?;
    }
    write_lines(prose::files_left_out(snapshot, REPORT_ROWS), out)
}

const COUNT_HEADINGS: &str = "DISK READS  REFERENCES";

fn count_columns(snapshot: &Snapshot, tally: Tally) -> String {
    let counts = snapshot.counts(tally);
    let read = text::or_unknown(counts.pages_read, text::pages);
    format!("{read:>10}  {:>10}", text::or_unknown(counts.references, text::count))
}

/// Writes a heading and its text, wrapped with a hanging indent.
fn field(out: &mut dyn Write, heading: &str, value: &str) -> io::Result<()> {
    let indent = heading.len();
    for (index, line) in text::wrap(value, COLUMNS - indent).iter().enumerate() {
        writeln!(out, "{:indent$}{line}", if index == 0 { heading } else { "" })?;
    }
    Ok(())
}
