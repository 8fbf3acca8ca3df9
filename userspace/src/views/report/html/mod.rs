//! The HTML report: one file that loads nothing else, in at most 5 MiB.

mod chart;
pub mod flame;

use std::io::Write;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use foldhash::HashSet;
use minijinja::{Environment, UndefinedBehavior, Value, context};

use super::prose;
use crate::events::{Counter, Frame};
use crate::model::findings::{self, fix};
use crate::model::profile::{
    CgroupView, ContextView, Counts, FileView, Labels, Snapshot, Span, Tally, frame_name,
    frame_source,
};
use crate::model::what_if::WhatIf;
use crate::support::text;

const MAX_CONTEXTS: usize = 300;
const MAX_CONTEXT_BYTES: usize = 3 << 20;
const MAX_ROWS: usize = 50;
const MAX_FILES_OF_CONTEXT: usize = 8;
const MAX_NAME_COLUMNS: usize = 300;

/// What every page is made with.
pub fn templates() -> Result<Environment<'static>> {
    let mut templates = Environment::new();
    templates.set_undefined_behavior(UndefinedBehavior::Strict);
    templates.set_trim_blocks(true);
    templates.set_lstrip_blocks(true);
    templates.add_global("counters", Value::from_iter(Counter::shown().map(|(_, it)| it.title)));
    // Names that end in `.html` have every value escaped.
    templates.add_template("parts.html", include_str!("parts.html"))?;
    templates.add_global("style", include_str!("page.css"));
    templates.add_global("script", include_str!("page.js"));
    Ok(templates)
}

pub fn write(snapshot: &Snapshot, out: &mut dyn Write) -> Result<()> {
    let mut templates = templates()?;
    templates.add_template("context.html", include_str!("context.html"))?;
    templates.add_template("page.html", include_str!("page.html"))?;

    let what_if = WhatIf::with_curve(snapshot);
    let curves = what_if.as_ref().map(WhatIf::curves);
    let (contexts, shown) = contexts(snapshot, &templates)?;
    let tables = &snapshot.tables;
    let page = context! {
        target => name(&snapshot.capture.target),
        nothing_read => snapshot.totals.tally.is_zero().then_some((prose::NOTHING_READ, prose::WHY_NOTHING_READ)),
        tiles => tiles(snapshot),
        caveats => prose::caveats(snapshot).iter().map(|caveat| text::fit(caveat, 1000)).collect::<Value>(),
        findings => findings::findings(snapshot, what_if.as_ref()).iter().map(|finding| context! {
            kind => finding.kind,
            cost => finding.cost(),
            summary => finding.summary,
            fix => finding.fix,
            context => finding.contexts.first().copied().map(text::hex_id),
            is_small => finding.is_small,
        }).collect::<Value>(),
        storage_verdict => findings::storage_verdict(snapshot),
        all_clear => findings::all_clear(snapshot),
        sentences => what_if.as_ref().map(WhatIf::sentences).unwrap_or_default(),
        across => curves.as_ref().map(|curves| curves.across),
        curves => curves.as_ref().and_then(chart::curves),
        timeline => chart::reads(snapshot),
        stalls => chart::stalls(snapshot),
        spans => spans(snapshot),
        was_advised => snapshot.totals.pages_saved != 0,
        cgroups => snapshot.lists_cgroups().then(|| snapshot.cgroups.iter().take(MAX_ROWS).map(|it| cgroup(snapshot, it)).collect::<Value>()),
        cgroups_left_out => prose::cgroups_left_out(snapshot, MAX_ROWS),
        contexts,
        contexts_left_out => prose::contexts_left_out(snapshot, shown),
        flames => flame::flames(snapshot.by_stack())?,
        processes => tables.processes.iter().take(MAX_ROWS).map(|process| context! {
            pid => process.id.0,
            command => name(&process.command),
            pattern => process.pattern.name(),
            policy => process.policy(),
            counts => counts(snapshot, process.tally, snapshot.counts(process.tally)),
        }).collect::<Value>(),
        processes_left_out => prose::processes_left_out(snapshot, MAX_ROWS),
        directories => tables.directories.iter().map(|it| context! {
            name => text::fit_end(&text::safe(it.name()), MAX_NAME_COLUMNS),
            depth => it.depth,
            files => cell(Some(it.files), text::grouped),
            counts => counts(snapshot, it.tally, snapshot.counts(it.tally)),
        }).collect::<Value>(),
        files => files(snapshot, &tables.files, MAX_ROWS),
        files_left_out => prose::files_left_out(snapshot, MAX_ROWS),
        facts => facts(snapshot),
    };
    Ok(out.write_all(templates.get_template("page.html")?.render(page)?.as_bytes())?)
}

/// The rows of the table, and how many there was room for.
fn contexts(snapshot: &Snapshot, templates: &Environment) -> Result<(String, usize)> {
    let (template, labels) = (templates.get_template("context.html")?, Labels::new(snapshot));
    let (mut html, mut shown) = (String::new(), 0);
    for context in snapshot.tables.contexts.iter().take(MAX_CONTEXTS) {
        let row = template.render(context! {
            label => name(labels.of(context)),
            prefetch => prose::own_prefetch(snapshot, &labels, context).map(name),
            is_first => shown == 0,
            is_minor => shown >= snapshot.tables.major_contexts.max(1),
            ..context_values(snapshot, context)
        })?;
        if html.len() + row.len() > MAX_CONTEXT_BYTES {
            break;
        }
        html += &row;
        shown += 1;
    }
    Ok((html, shown))
}

fn context_values(snapshot: &Snapshot, context: &ContextView) -> Value {
    let plot = context.plot.layout();
    let tallest = context.histogram.into_iter().fold(0.0, f32::max);
    let frame = |it: &Frame| (name(frame_name(it)), it.inlined, name(frame_source(it)));
    context! {
        id => context.hex_id(),
        command => name(&context.command),
        pattern => context.pattern.name(),
        counts => counts(snapshot, context.tally, snapshot.counts_of(context)),
        unused => cell(snapshot.pages_unused(context), text::pages),
        footprint => cell(snapshot.footprint(context), text::pages),
        policy => name(context.policy().unwrap_or("none")),
        stalls => prose::stalls(snapshot, context),
        verdict => prose::verdict(context),
        advice => name(prose::advice(snapshot, context)),
        fix => fix(snapshot, context),
        plot_title => plot.as_ref().map(prose::plot_title),
        plot => plot.as_ref().map(chart::accesses),
        histogram => (tallest > 0.0).then(|| context.histogram.map(|bucket| (bucket / tallest * 100.0) as u8)),
        frames => context.stack.frames.iter().map(|it| frame(it)).collect::<Vec<_>>(),
        incomplete => prose::incomplete_stack(context),
        files => files(snapshot, &context.files, MAX_FILES_OF_CONTEXT),
        more_files => context.files.len() > MAX_FILES_OF_CONTEXT,
    }
}

/// The timeline for the page's script. Each span names its contexts by their places in a list of labels.
fn spans(snapshot: &Snapshot) -> Value {
    let (labels, all) = (Labels::new(snapshot), &snapshot.by_stack().tables.contexts);
    let ids =
        HashSet::from_iter(snapshot.timeline.iter().flat_map(|it| &it.contexts).map(|it| it.0));
    let listed = Vec::from_iter(all.iter().filter(|it| ids.contains(&it.id)).take(MAX_CONTEXTS));
    let place = |id| listed.iter().position(|it| it.id == id);
    let span = |it: &Span| {
        let contexts = it.contexts.iter().filter_map(|&(id, micros)| Some((place(id)?, micros)));
        (it.end.as_secs_f64(), it.tally.micros_stalled, Vec::from_iter(contexts))
    };
    context! {
        labels => Vec::from_iter(listed.iter().map(|it| name(labels.of(it)))),
        all => serde_json::to_string(&Vec::from_iter(snapshot.timeline.iter().map(span))).ok(),
    }
}

fn cgroup(snapshot: &Snapshot, cgroup: &CgroupView) -> Value {
    let [title, limit, needs, finding] = prose::cgroup_cells(cgroup);
    context! {
        title => text::fit_end(&title, MAX_NAME_COLUMNS),
        counts => counts(snapshot, cgroup.tally(), snapshot.counts(cgroup.tally())),
        limit => (cgroup.limit().unwrap_or(0), limit),
        needs => (cgroup.diagnosis().memory_needed.unwrap_or(0), needs),
        finding,
    }
}

fn files(snapshot: &Snapshot, files: &[FileView], most: usize) -> Value {
    let row = |file: &FileView| {
        let now = snapshot.residency.get(&file.id);
        context! {
            sizes => [now.map(|it| it.size), now.map(|it| it.cached), now.and_then(|it| it.dirty)].map(|it| cell(it, text::bytes)),
            map => now.map(|it| prose::cached_map(it, 32)).unwrap_or_default(),
            path => text::fit_end(&text::safe(file.name()), MAX_NAME_COLUMNS),
            read => text::or_unknown(snapshot.counts(file.tally).pages_read, text::pages),
            counts => counts(snapshot, file.tally, snapshot.counts(file.tally)),
        }
    };
    files.iter().take(most).map(row).collect()
}

/// A cell for each counter, and one for the hit ratio.
fn counts(snapshot: &Snapshot, tally: Tally, Counts { hit_ratio, .. }: Counts) -> Value {
    let cells = Counter::shown().map(|(it, _)| {
        let count = snapshot.count(it, tally);
        (count.map_or(-1.0, |count| it.unit.reported(count)), it.unit.text(count))
    });
    let hits = hit_ratio.map_or((-1.0, "–".into()), |ratio| (ratio, text::percent(ratio)));
    cells.chain([hits]).map(Value::from_serialize).collect()
}

/// A number to sort by, and its text.
fn cell(count: Option<u64>, show: fn(u64) -> String) -> Value {
    Value::from_serialize((count.map_or(-1, i128::from), text::or_unknown(count, show)))
}

fn tiles(snapshot: &Snapshot) -> Vec<(&'static str, String)> {
    let counts = snapshot.counts(snapshot.totals.tally);
    let mut tiles = vec![
        ("stalled", text::or_unknown(counts.seconds(), text::seconds)),
        ("read from disk", text::or_unknown(counts.pages_read, text::pages)),
        ("of it unused", text::or_unknown(snapshot.all_pages_unused(), text::pages)),
        ("page references", text::or_unknown(counts.references, text::count)),
        ("hit ratio", text::or_unknown(counts.hit_ratio, text::percent)),
    ];
    tiles.extend(snapshot.busy_memory.map(|memory| ("memory limit", text::bytes(memory.limit))));
    if snapshot.totals.is_saving_unknown() {
        tiles.push(("saved (estimate)", "unknown".into()));
    } else if snapshot.totals.pages_saved != 0 {
        tiles.push(("saved (estimate)", prose::signed_pages(snapshot.totals.pages_saved)));
    }
    tiles.push(("traced", text::seconds(snapshot.elapsed.as_secs_f64())));
    tiles
}

fn facts(snapshot: &Snapshot) -> Vec<(&'static str, String)> {
    // The formatter refuses years past 9999.
    let started = Duration::from_secs(snapshot.capture.started_unix_seconds.min(1 << 37));
    let mut facts =
        vec![("Started", humantime::format_rfc3339_seconds(UNIX_EPOCH + started).to_string())];
    facts.extend(prose::facts(snapshot).into_iter().map(|(heading, fact)| (heading, name(fact))));
    facts
}

pub fn name(name: impl AsRef<[u8]>) -> String {
    text::fit(&text::safe(name), MAX_NAME_COLUMNS)
}
