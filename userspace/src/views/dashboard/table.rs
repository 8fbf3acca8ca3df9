//! A table that sorts, filters and scrolls, and formats only the rows on screen.

use std::sync::Arc;

use ratatui::Frame;
use ratatui::layout::{Alignment, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets;

use super::filter::Filter;
use crate::model::profile::{Labels, Snapshot};

/// The title of the column by which a snapshot's rows come sorted.
const STALL: &str = "STALL";

pub trait Row: Sized + 'static {
    /// The first has a width of 0, which stands for the width that the others leave.
    fn columns() -> Vec<Column<Self>>;

    /// Lets the selection follow a row as it moves.
    fn id(&self) -> u64;
    fn matches(&self, filter: &mut Filter) -> bool;
}

type Cell<R> = Box<dyn Fn(&R, &Cells) -> Span<'static> + Send>;
type Key<R> = Box<dyn Fn(&R) -> f64 + Send>;

pub struct Column<R> {
    pub title: String,
    pub width: u16,
    /// It is left out on a screen narrower than this.
    pub from_width: u16,
    pub alignment: Alignment,
    pub cell: Cell<R>,
    /// Sorting puts the greatest first.
    pub key: Option<Key<R>>,
}

/// What a cell may draw on.
pub struct Cells<'a> {
    pub snapshot: &'a Snapshot,
    pub labels: &'a Labels<'a>,
    pub width: usize,
}

/// What keys do to any table.
pub trait Navigable {
    fn move_by(&mut self, rows: isize);
    /// Sorts by the next or previous column that is on screen.
    fn sort_by_next(&mut self, step: isize);
    fn reverse(&mut self);
}

pub struct Table<R> {
    columns: Vec<Column<R>>,
    rows: Arc<[R]>,
    /// Indexes of the rows that pass the filter, as sorted.
    order: Vec<usize>,
    /// None keeps the snapshot's order, which is by time stalled.
    sorted_by: Option<usize>,
    reversed: bool,
    selected: usize,
    top: usize,
    screen_width: u16,
}

impl<R: Row> Default for Table<R> {
    fn default() -> Self {
        Self {
            columns: R::columns(),
            rows: Arc::default(),
            order: Vec::new(),
            sorted_by: None,
            reversed: false,
            selected: 0,
            top: 0,
            screen_width: 0,
        }
    }
}

impl<R: Row> Table<R> {
    /// Takes the rows that belong and match. A selection at the top stays there.
    pub fn arrange(&mut self, rows: &Arc<[R]>, filter: &str, belongs: impl Fn(usize, &R) -> bool) {
        let followed = self.selected().filter(|_| self.selected > 0).map(R::id);
        self.rows = Arc::clone(rows);
        self.order = (0..rows.len()).filter(|&index| belongs(index, &rows[index])).collect();
        if let Some(mut filter) = Filter::new(filter) {
            self.order.retain(|&index| rows[index].matches(&mut filter));
        }
        if let Some(key) = self.sorted_by.and_then(|column| self.columns[column].key.as_ref()) {
            let end = self.order.last().map_or(0, |last| last + 1);
            let keys: Vec<f64> = rows[..end].iter().map(key).collect();
            self.order.sort_by(|&a, &b| keys[b].total_cmp(&keys[a]));
        }
        if self.reversed {
            self.order.reverse();
        }
        let found =
            followed.and_then(|id| self.order.iter().position(|&index| rows[index].id() == id));
        self.selected = found.unwrap_or(0);
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn selected(&self) -> Option<&R> {
        self.order.get(self.selected).map(|&index| &self.rows[index])
    }

    pub fn draw(&mut self, frame: &mut Frame, area: Rect, snapshot: &Snapshot, labels: &Labels) {
        self.screen_width = area.width;
        let height = usize::from(area.height.saturating_sub(1)).max(1);
        self.top = self.top.min(self.len().saturating_sub(height));
        self.top = self.top.clamp(self.selected.saturating_sub(height - 1), self.selected);

        let fixed: u16 = self.columns().skip(1).map(|(_, column)| column.width + 1).sum();
        let rest = area.width.saturating_sub(fixed);
        let width = |column: &Column<R>| if column.width == 0 { rest } else { column.width };
        let row = |(place, &row): (usize, &usize)| {
            let is_selected = place == self.selected;
            let cells = self.columns().map(|(_, column)| {
                let cells = Cells { snapshot, labels, width: width(column).into() };
                let cell = (column.cell)(&self.rows[row], &cells);
                // Reversed colours would make a patchwork of the bar.
                let cell = if is_selected { cell.style(Style::new()) } else { cell };
                Line::from(cell).alignment(column.alignment)
            });
            let row = widgets::Row::new(cells);
            if is_selected { row.reversed() } else { row }
        };
        let rows = self.order.iter().enumerate().skip(self.top).take(height).map(row);
        let headings =
            self.columns().map(|(index, it)| self.heading(index).alignment(it.alignment));
        let table = widgets::Table::new(rows, self.columns().map(|(_, column)| width(column)));
        frame.render_widget(table.header(widgets::Row::new(headings).bold()), area);
    }

    fn columns(&self) -> impl Iterator<Item = (usize, &Column<R>)> {
        self.columns.iter().enumerate().filter(|(_, column)| column.from_width <= self.screen_width)
    }

    fn sorted_column(&self) -> usize {
        let by_stall = || self.columns.iter().position(|column| column.title == STALL);
        self.sorted_by.or_else(by_stall).unwrap_or(0)
    }

    fn heading(&self, index: usize) -> Line<'static> {
        let title = self.columns[index].title.clone();
        if index != self.sorted_column() {
            return title.into();
        }
        format!("{title}{}", if self.reversed { '▲' } else { '▼' }).underlined().into()
    }
}

impl<R: Row> Navigable for Table<R> {
    fn move_by(&mut self, rows: isize) {
        self.selected = self.selected.saturating_add_signed(rows).min(self.len().saturating_sub(1));
    }

    fn sort_by_next(&mut self, step: isize) {
        let sortable = self.columns().filter(|(_, column)| column.key.is_some());
        let sortable = Vec::from_iter(sortable.map(|(index, _)| index));
        let place = sortable.iter().position(|&index| index == self.sorted_column()).unwrap_or(0);
        let next = (place + sortable.len()).saturating_add_signed(step).checked_rem(sortable.len());
        self.sorted_by = next.map(|next| sortable[next]);
        self.selected = 0;
    }

    fn reverse(&mut self) {
        self.reversed = !self.reversed;
        self.selected = 0;
    }
}
