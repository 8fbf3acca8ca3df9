//! The columns of the tables.

use std::sync::Arc;

use ampd_policies::Pattern;
use ratatui::text::Span;

use super::filter::Filter;
use super::table::{Cells, Column, Row, WAIT};
use super::widgets::pattern;
use crate::model::profile::{CgroupView, ContextView, Counts, FileView, ProcessView, Tally};
use crate::support::text;
use crate::views::report::prose::cgroup_cells;

const NONE: &str = "-";

type Context = Arc<ContextView>;

#[rustfmt::skip]
impl Row for Context {
    const COLUMNS: &[Column<Self>] = &[
        words("CONTEXT", 0, |row, cells| text::fit(&cells.labels.of(row), cells.width).into()),
        sortable(words("PATTERN", 10, |row, _| pattern(row.pattern)), |row| first(row.pattern)),
        from(100, number("REC", 4, |row, _| recency(row.recency), |row| row.recency.unwrap_or(-1.0))),
        from(100, number("REFS/s", 7, |row, cells| references(row.rate, cells), |row| row.rate.references as f64)),
        from(150, number("REFS", 7, |row, cells| references(row.tally, cells), |row| row.tally.references as f64)),
        number("HITS", 5, |row, cells| hits(cells.snapshot.counts_of(row)), |row| hit_key(row.tally)),
        number("SIZE", 8, |row, cells| text::or_unknown(cells.snapshot.footprint(row), text::pages).into(), |row| row.footprint as f64),
        from(120, number("DISK/s", 8, |row, cells| disk(row.rate, cells), |row| row.rate.pages_read as f64)),
        number("DISK", 8, |row, cells| disk(row.tally, cells), |row| row.tally.pages_read as f64),
        number(WAIT, 7, |row, cells| waited(row.tally, cells), |row| row.tally.seconds_waited()),
        number("UNUSED", 8, |row, cells| text::or_unknown(cells.snapshot.pages_unused(row), text::pages).into(), |row| row.disk.unused as f64),
        words("ADVICE", 6, |row, cells| name(row.policy().unwrap_or(NONE).as_bytes(), cells)),
        from(130, words("FILE", 12, |row, cells| row.files.first().map(|file| name(text::base_name(file.name()), cells)).unwrap_or_default())),
        from(150, words("COMMAND", 15, |row, cells| name(&row.command, cells))),
    ];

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
    const COLUMNS: &[Column<Self>] = &[
        words("CGROUP", 0, |row, cells| text::fit_end(&cgroup_cells(row)[0], cells.width).into()),
        from(130, number("HITS", 5, |row, cells| hits(cells.snapshot.counts(row.tally())), |row| hit_key(row.tally()))),
        from(100, number("DISK/s", 8, |row, cells| disk(row.rate(), cells), |row| row.rate().pages_read as f64)),
        number("DISK", 8, |row, cells| disk(row.tally(), cells), |row| row.tally().pages_read as f64),
        number(WAIT, 7, |row, cells| waited(row.tally(), cells), |row| row.tally().seconds_waited()),
        number("LIMIT", 8, |row, _| cgroup_cells(row)[1].clone().into(), |row| row.limit().unwrap_or(0) as f64),
        number("NEEDS", 8, |row, _| cgroup_cells(row)[2].clone().into(), |row| row.diagnosis().memory_needed.unwrap_or(0) as f64),
        words("FINDING", 17, |row, _| cgroup_cells(row)[3].clone().into()),
    ];

    fn id(&self) -> u64 {
        self.id.0
    }

    fn matches(&self, filter: &mut Filter) -> bool {
        filter.matches(self.names.title().as_bytes()) || filter.matches(&self.names.path)
    }
}

#[rustfmt::skip]
impl Row for ProcessView {
    const COLUMNS: &[Column<Self>] = &[
        words("COMMAND", 0, command),
        number("PID", 7, |row, _| row.id.0.to_string().into(), |row| row.id.0.into()),
        sortable(words("PATTERN", 13, |row, _| pattern(row.pattern)), |row| first(row.pattern)),
        words("POLICY", 6, |row, _| row.policy().into()),
        number("REFS/s", 7, |row, cells| references(row.rate, cells), |row| row.rate.references as f64),
        from(100, number("REFS", 7, |row, cells| references(row.tally, cells), |row| row.tally.references as f64)),
        number("HITS", 5, |row, cells| hits(cells.snapshot.counts(row.tally)), |row| hit_key(row.tally)),
        from(100, number("DISK/s", 8, |row, cells| disk(row.rate, cells), |row| row.rate.pages_read as f64)),
        number("DISK", 8, |row, cells| disk(row.tally, cells), |row| row.tally.pages_read as f64),
        number(WAIT, 7, |row, cells| waited(row.tally, cells), |row| row.tally.seconds_waited()),
    ];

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
    const COLUMNS: &[Column<Self>] = &[
        words("FILE", 0, |row, cells| text::fit_end(&text::safe(row.name()), cells.width).into()),
        number("REFS", 7, |row, cells| references(row.tally, cells), |row| row.tally.references as f64),
        number("HITS", 5, |row, cells| hits(cells.snapshot.counts(row.tally)), |row| hit_key(row.tally)),
        number("DISK", 8, |row, cells| disk(row.tally, cells), |row| row.tally.pages_read as f64),
        number(WAIT, 7, |row, cells| waited(row.tally, cells), |row| row.tally.seconds_waited()),
    ];

    fn id(&self) -> u64 {
        self.id.0
    }

    fn matches(&self, filter: &mut Filter) -> bool {
        filter.matches(self.name())
    }
}

type Cell<R> = fn(&R, &Cells) -> Span<'static>;

const fn words<R>(title: &'static str, width: u16, cell: Cell<R>) -> Column<R> {
    Column { title, width, from_width: 0, is_number: false, cell, key: None }
}

const fn number<R>(
    title: &'static str,
    width: u16,
    cell: Cell<R>,
    key: fn(&R) -> f64,
) -> Column<R> {
    Column { is_number: true, ..sortable(words(title, width, cell), key) }
}

const fn sortable<R>(column: Column<R>, key: fn(&R) -> f64) -> Column<R> {
    Column { key: Some(key), ..column }
}

const fn from<R>(from_width: u16, column: Column<R>) -> Column<R> {
    Column { from_width, ..column }
}

fn name(name: &[u8], cells: &Cells) -> Span<'static> {
    text::fit(&text::safe(name), cells.width).into()
}

fn command(process: &ProcessView, cells: &Cells) -> Span<'static> {
    name(&[&process.command[..], if process.exited { b" (exited)" } else { b"" }].concat(), cells)
}

fn recency(mean: Option<f64>) -> Span<'static> {
    mean.map_or(NONE.into(), |mean| format!("{mean:.2}").into())
}

fn references(tally: Tally, cells: &Cells) -> Span<'static> {
    text::or_unknown(cells.snapshot.counts(tally).references, text::count).into()
}

fn disk(tally: Tally, cells: &Cells) -> Span<'static> {
    text::or_unknown(cells.snapshot.counts(tally).pages_read, text::pages).into()
}

fn waited(tally: Tally, cells: &Cells) -> Span<'static> {
    text::or_unknown(cells.snapshot.counts(tally).seconds_waited, text::seconds).into()
}

fn hits(counts: Counts) -> Span<'static> {
    counts.hit_ratio.map_or(NONE.into(), |ratio| text::percent(ratio).into())
}

fn hit_key(tally: Tally) -> f64 {
    tally.hit_ratio().unwrap_or(-1.0)
}

/// Sorts loops first.
fn first(pattern: Pattern) -> f64 {
    -f64::from(pattern as u8)
}
