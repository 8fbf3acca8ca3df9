//! The pages of text: findings, what if, the command's output, help, and an empty capture.

use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::Line;
use ratatui::widgets::{Chart, Dataset, GraphType};

use super::widgets::{DISK, SAVED, as_lines, axis, field, fields};
use crate::model::findings::{self, Finding};
use crate::model::profile::Snapshot;
use crate::model::what_if::{Curves, Point, WhatIf};
use crate::support::text;
use crate::views::report::prose;

const KEYS: [(&str, &str); 15] = [
    ("↑ ↓ PgUp PgDn", "move or scroll; also j k, Home End, g G"),
    ("Enter, Esc", "open a context, or those of any other row; go back"),
    ("f", "every finding in full"),
    ("Tab, 0-6", "change the view"),
    ("s S, r", "sort by the next or previous column; reverse"),
    ("/", "filter by function, source file, path, command or pattern"),
    ("b", "add contexts up by function, caller or file"),
    ("m", "show or hide minor contexts"),
    ("Space", "pause the screen; tracing goes on"),
    ("a", "switch advice on or off"),
    ("e", "export a report; its extension sets the format"),
    (", .", "replay: step by a second"),
    ("← →, [ ]", "replay: seek by ten seconds, or to either end"),
    ("?", "this page"),
    ("q", "quit"),
];

const TERMS: [(&str, &str); 7] = [
    ("Context", "One call stack that reads, named by the frames that set it apart."),
    ("REC", "Where it returns to: 0 is its oldest page (a loop), and 1 its newest."),
    ("REFS", "References: one is a touch of one page."),
    ("SIZE", "The footprint: the pages that a context is using now."),
    ("DISK", "What came from disk, readahead included."),
    ("STALL", "The time that threads slept for storage, summed over threads."),
    ("UNUSED", "What came from disk and has not been referenced."),
];

pub fn help(snapshot: &Snapshot, columns: u16) -> Vec<Line<'static>> {
    let key = |&(keys, effect): &(&str, &'static str)| {
        Line::from(vec![format!("{keys:15}").bold(), effect.into()])
    };
    let mut facts = prose::facts(snapshot);
    facts.extend(prose::caveats(snapshot).into_iter().map(|caveat| ("Note", caveat)));
    let keys = KEYS.iter().map(key).collect();
    [keys, fields(&TERMS, columns), fields(&facts, columns)].join(&Line::default())
}

pub fn nothing_read(columns: u16) -> Vec<Line<'static>> {
    let mut lines = notice(format!("{} Likely reasons:", prose::NOTHING_READ));
    lines.extend(fields(&prose::WHY_NOTHING_READ.map(|reason| ("       -", reason)), columns));
    lines
}

/// What a page says in place of its content.
pub fn notice(text: impl Into<Line<'static>>) -> Vec<Line<'static>> {
    vec![Line::default(), text.into()]
}

/// The command's output as a terminal would leave it, less the colours.
pub fn output(tail: &[u8]) -> Vec<Line<'static>> {
    let lines = tail.strip_suffix(b"\n").unwrap_or(tail).split(|&byte| byte == b'\n');
    let shown = lines.map(|line| {
        let last_drawn = line.rsplit(|&byte| byte == b'\r').find(|part| !part.is_empty());
        let text = text::decode(last_drawn.unwrap_or_default()).replace('\t', "    ");
        let mut parts = text.split("\x1b[");
        let start = parts.next().into_iter();
        let rest = parts.map(|part| {
            part.split_once(|end| ('@'..='~').contains(&end)).map_or("", |(_, rest)| rest)
        });
        text::safe(start.chain(rest).collect::<String>()).into()
    });
    shown.collect()
}

/// Each finding, or the first in at most `rows` lines. Its fix is the last to be cut.
pub fn findings(
    snapshot: &Snapshot,
    what_if: Option<&WhatIf>,
    columns: u16,
    rows: Option<usize>,
) -> Vec<Line<'static>> {
    let findings = findings::findings(snapshot, what_if);
    let Some(first) = findings.first() else {
        let verdict = findings::storage_verdict(snapshot).filter(|_| rows.is_none());
        let lines = verdict.into_iter().chain([findings::all_clear(snapshot)]);
        return lines.map(|it| it.bold().into()).collect();
    };
    let in_full = |finding: &Finding| {
        let kind = text::name_of(finding.kind)
            .fg(if finding.is_small { Color::Reset } else { DISK })
            .bold();
        let mut lines = vec![kind + format!(": {}", finding.cost()).bold()];
        lines.extend(fields(&[("Cause", &finding.summary), ("Fix", &finding.fix)], columns));
        lines
    };
    let Some(rows) = rows else {
        let verdict = findings::storage_verdict(snapshot).map(|it| vec![it.bold().into()]);
        return Vec::from_iter(verdict.into_iter().chain(findings.iter().map(in_full)))
            .join(&Line::default());
    };
    let mut lines = in_full(first);
    if lines.len() > rows {
        let fix_rows = field("Fix", &first.fix, columns).len();
        lines.drain(rows.saturating_sub(fix_rows).max(1)..lines.len() - fix_rows);
        lines.truncate(rows);
    }
    let more = match findings.len() {
        1 => "  (f: in full)".into(),
        count => format!("  (f: all {count} findings)"),
    };
    lines.iter_mut().take(1).for_each(|line| line.push_span(more.clone().not_bold().dim()));
    lines
}

pub fn what_if(snapshot: &Snapshot, what_if: Option<&WhatIf>, area: Rect) -> Vec<Line<'static>> {
    if snapshot.is_divided() {
        return notice("Each cgroup has a cache of its own. Press 0, and open one.");
    }
    let Some(what_if) = what_if else {
        return notice("Too little has been sampled for a prediction.");
    };
    let wrap = |sentence: String| text::wrap(&sentence, area.width.into());
    let mut lines = Vec::from_iter(what_if.sentences().into_iter().flat_map(wrap).map(Line::from));
    let rows = area.height.saturating_sub(lines.len() as u16 + 1).clamp(8, 20);
    lines.extend(curves(&what_if.curves(), area.width, rows));
    lines
}

/// A legend, and a chart of this many rows.
fn curves(curves: &Curves, columns: u16, rows: u16) -> Vec<Line<'static>> {
    let Some(end) = curves.points.last().map(|point| point.memory_bytes) else {
        return vec!["Simulating…".into()];
    };
    let points = |ratio: fn(&Point) -> f64| -> Vec<_> {
        curves.points.iter().map(|point| (point.memory_bytes as f64, ratio(point))).collect()
    };
    let mark = curves.limit.iter().flat_map(|&limit| [(limit as f64, 0.0), (limit as f64, 1.0)]);
    // Each has a marker of its own, for terminals without colour.
    let series = [
        ("limit", '│', Color::Reset, mark.collect()),
        ("best possible", '·', Color::Reset, points(|point| point.opt)),
        ("with advice", '+', SAVED, points(|point| point.auto)),
        ("kernel", '•', DISK, points(|point| point.kernel)),
    ];
    let datasets = series.iter().map(|(_, marker, colour, points)| {
        Dataset::default()
            .graph_type(GraphType::Line)
            .marker(Marker::Custom(*marker))
            .fg(*colour)
            .data(points)
    });
    let chart = Chart::new(datasets.collect())
        .x_axis(axis(end as f64, [0, end / 2, end].map(text::bytes)))
        .y_axis(axis(1.0, [0.0, 0.5, 1.0].map(text::percent)));
    let keys = series.iter().rev().filter(|(.., points)| !points.is_empty());
    let keys = keys.map(|(name, marker, colour, _)| format!("   {marker} {name}").fg(*colour));
    let legend =
        [format!("Miss ratio against {}", curves.across).bold()].into_iter().chain(keys).collect();
    [vec![legend], as_lines(chart, columns, rows)].concat()
}
