//! The columns of the tables.

use std::sync::Arc;

use ampd_policies::Pattern;
use ratatui::layout::Alignment;
use ratatui::text::Span;

use super::filter::Filter;
use super::table::{Cells, Column, Row};
use super::widgets::pattern;
use crate::events::{Counter, Probe, Residency, Unit};
use crate::model::profile::{
    CgroupView, ContextView, Counts, DirectoryView, FileView, ProcessView, Tally,
};
use crate::support::text;
use crate::views::report::prose::{cached_map, cgroup_cells};

#[rustfmt::skip]
impl Row for Arc<ContextView> {
    fn columns() -> Vec<Column<Self>> {
        let mut columns = vec![
            words("CONTEXT", 0, |row: &Self, cells| text::fit(&cells.labels.of(row), cells.width).into()),
            sortable(words("PATTERN", 10, |row: &Self, _| pattern(row.pattern)), |row| first(row.pattern)),
            from(150, number("REC", 4, |row: &Self, _| text::or_dash(row.recency, |mean| format!("{mean:.2}")).into(), |row| row.recency.unwrap_or(-1.0))),
            from(100, number("HITS", 5, |row: &Self, cells| hits(cells.snapshot.counts_of(row)), |row| hit_key(row.tally))),
            number("SIZE", 8, |row: &Self, cells| text::or_unknown(cells.snapshot.footprint(row), text::pages).into(), |row| row.footprint as f64),
            from(120, number("UNUSED", 8, |row: &Self, cells| text::or_unknown(cells.snapshot.pages_unused(row), text::pages).into(), |row| row.disk.unused as f64)),
            words("ADVICE", 6, |row: &Self, cells| name(row.policy().unwrap_or("-").as_bytes(), cells)),
            from(150, words("FILE", 12, |row: &Self, cells| row.files.first().map(|file| name(text::base_name(file.name()), cells)).unwrap_or_default())),
            from(170, words("COMMAND", 15, |row: &Self, cells| name(&row.command, cells))),
        ];
        columns.splice(5..5, counts(|row: &Self| [row.tally, row.rate], [170, 130, 120]));
        columns
    }

    fn id(&self) -> u64 {
        self.id.0
    }

    fn matches(&self, filter: &mut Filter) -> bool {
        let own = [self.pattern.name().as_bytes(), &self.command].into_iter();
        own.chain(self.files.iter().map(FileView::name)).any(|name| filter.matches(name))
            || self.stack.frames.iter().any(|frame| filter.matches_frame(frame))
    }
}

#[rustfmt::skip]
impl Row for Arc<CgroupView> {
    fn columns() -> Vec<Column<Self>> {
        let mut columns = vec![
            words("CGROUP", 0, |row: &Self, cells| text::fit_end(&cgroup_cells(row)[0], cells.width).into()),
            from(130, number("HITS", 5, |row: &Self, cells| hits(cells.snapshot.counts(row.tally())), |row| hit_key(row.tally()))),
            number("LIMIT", 8, |row: &Self, _| cgroup_cells(row)[1].clone().into(), |row| row.limit().unwrap_or(0) as f64),
            number("NEEDS", 8, |row: &Self, _| cgroup_cells(row)[2].clone().into(), |row| row.diagnosis().memory_needed.unwrap_or(0) as f64),
            words("FINDING", 17, |row: &Self, _| cgroup_cells(row)[3].clone().into()),
        ];
        columns.splice(2..2, counts(|row: &Self| [row.tally(), row.rate()], [130, u16::MAX, 100]));
        columns
    }

    fn id(&self) -> u64 {
        self.id.0
    }

    fn matches(&self, filter: &mut Filter) -> bool {
        filter.matches(self.names.title().as_bytes()) || filter.matches(&self.names.path)
    }
}

#[rustfmt::skip]
impl Row for ProcessView {
    fn columns() -> Vec<Column<Self>> {
        let mut columns = vec![
            words("COMMAND", 0, command),
            number("PID", 7, |row: &Self, _| row.id.0.to_string().into(), |row| row.id.0.into()),
            sortable(words("PATTERN", 13, |row: &Self, _| pattern(row.pattern)), |row| first(row.pattern)),
            words("POLICY", 6, |row: &Self, _| row.policy().into()),
            number("HITS", 5, |row: &Self, cells| hits(cells.snapshot.counts(row.tally)), |row| hit_key(row.tally)),
        ];
        columns.extend(counts(|row: &Self| [row.tally, row.rate], [100, 0, 100]));
        columns
    }

    fn id(&self) -> u64 {
        self.id.0.into()
    }

    fn matches(&self, filter: &mut Filter) -> bool {
        let pid = self.id.0.to_string();
        [&self.command, self.pattern.name().as_bytes(), pid.as_bytes()].iter().any(|name| filter.matches(name))
    }
}

#[rustfmt::skip]
impl Row for FileView {
    fn columns() -> Vec<Column<Self>> {
        let mut columns = vec![
            words("FILE", 0, |row: &Self, cells| text::fit_end(&text::safe(row.name()), cells.width).into()),
            from(120, number("HITS", 5, |row: &Self, cells| hits(cells.snapshot.counts(row.tally)), |row| hit_key(row.tally))),
        ];
        columns.extend(counts(|row: &Self| [row.tally; 2], [120, u16::MAX, u16::MAX]));
        let size = |title, of: fn(&Residency) -> Option<u64>| {
            let cell = move |row: &Self, cells: &Cells| text::or_unknown(cells.snapshot.residency.get(&row.id).and_then(of), text::bytes).into();
            Column { alignment: Alignment::Right, ..words(title, 8, cell) }
        };
        let map = |row: &Self, cells: &Cells| cells.snapshot.residency.get(&row.id).map(|it| cached_map(it, cells.width)).unwrap_or_default().into();
        columns.extend([size("SIZE", |it| Some(it.size)), size("CACHED", |it| Some(it.cached)), from(100, size("DIRTY", |it| it.dirty)), words("WHICH PARTS", 16, map)]);
        columns
    }

    fn id(&self) -> u64 {
        self.id.0
    }

    fn matches(&self, filter: &mut Filter) -> bool {
        filter.matches(self.name())
    }
}

#[rustfmt::skip]
impl Row for DirectoryView {
    fn columns() -> Vec<Column<Self>> {
        let name = |row: &Self, cells: &Cells| {
            let indent = (2 * row.depth).min(cells.width / 2);
            (" ".repeat(indent) + &text::fit_end(&text::safe(row.name()), cells.width - indent)).into()
        };
        let mut columns = vec![
            words("DIRECTORY", 0, name),
            number("FILES", 7, |row: &Self, _| text::grouped(row.files).into(), |row| row.files as f64),
        ];
        columns.extend(counts(|row: &Self| [row.tally; 2], [0, u16::MAX, u16::MAX]));
        columns
    }

    fn id(&self) -> u64 {
        crate::events::identity_of(&self.path)
    }

    fn matches(&self, filter: &mut Filter) -> bool {
        filter.matches(&self.path)
    }
}

/// For each counter its total, after its rate unless it is a time. `widths` are the screens that have
/// room for a total of events, their rate, and a rate of pages.
fn counts<R: 'static>(tallies: fn(&R) -> [Tally; 2], widths: [u16; 3]) -> Vec<Column<R>> {
    let mut columns = Vec::new();
    // There is room for one time. An older recording's stalls are its waits for reads.
    for (counter, names) in Counter::shown().filter(|(it, _)| it.probe != Probe::Waits) {
        let probe = if counter.probe == Probe::Stalls { Probe::Waits } else { counter.probe };
        let (width, total_from, rate_from) = match counter.unit {
            Unit::Events => (7, widths[0], widths[1]),
            Unit::Pages => (8, 0, widths[2]),
            Unit::Microseconds => (7, 0, u16::MAX),
        };
        for (which, suffix, from_width) in [(1, "/s", rate_from), (0, "", total_from)] {
            let cell = move |row: &R, cells: &Cells| {
                counter
                    .unit
                    .text(cells.snapshot.known(probe, (counter.of)(tallies(row)[which])))
                    .into()
            };
            let key = move |row: &R| (counter.of)(tallies(row)[which]) as f64;
            let title = format!("{}{suffix}", names.heading);
            columns.push(from(from_width, number(&title, width, cell, key)));
        }
    }
    columns
}

fn words<R>(
    title: &str,
    width: u16,
    cell: impl Fn(&R, &Cells) -> Span<'static> + Send + 'static,
) -> Column<R> {
    let (title, cell) = (title.into(), Box::new(cell));
    Column { title, width, from_width: 0, alignment: Alignment::Left, cell, key: None }
}

fn number<R>(
    title: &str,
    width: u16,
    cell: impl Fn(&R, &Cells) -> Span<'static> + Send + 'static,
    key: impl Fn(&R) -> f64 + Send + 'static,
) -> Column<R> {
    Column { alignment: Alignment::Right, ..sortable(words(title, width, cell), key) }
}

fn sortable<R>(column: Column<R>, key: impl Fn(&R) -> f64 + Send + 'static) -> Column<R> {
    Column { key: Some(Box::new(key)), ..column }
}

fn from<R>(from_width: u16, column: Column<R>) -> Column<R> {
    Column { from_width, ..column }
}

fn name(name: &[u8], cells: &Cells) -> Span<'static> {
    text::fit(&text::safe(name), cells.width).into()
}

fn command(process: &ProcessView, cells: &Cells) -> Span<'static> {
    name(&[&process.command[..], if process.exited { b" (exited)" } else { b"" }].concat(), cells)
}

fn hits(counts: Counts) -> Span<'static> {
    text::or_dash(counts.hit_ratio, text::percent).into()
}

fn hit_key(tally: Tally) -> f64 {
    tally.hit_ratio().unwrap_or(-1.0)
}

/// Sorts loops first.
fn first(pattern: Pattern) -> f64 {
    -f64::from(pattern as u8)
}
