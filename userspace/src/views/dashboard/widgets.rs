//! Small pieces that the views share. Colours are the terminal's own and never the only signal,
//! so they suit light and dark backgrounds, and none.

use ampd_policies::Pattern;
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Axis, Widget};

use crate::support::text;

pub const DISK: Color = Color::Red;
pub const SAVED: Color = Color::Green;
pub const ACCENT: Color = Color::Cyan;
/// The width of the headings to the left of text.
const HEADING_COLUMNS: usize = 9;

pub fn pattern_colour(pattern: Pattern) -> Color {
    match pattern {
        Pattern::Loop => Color::Red,
        Pattern::Sequential | Pattern::Probabilistic => Color::Magenta,
        Pattern::Clustered => Color::Green,
        Pattern::Other => Color::Cyan,
        Pattern::Unknown => Color::Reset,
    }
}

pub fn pattern(pattern: Pattern) -> Span<'static> {
    let name = pattern.name().fg(pattern_colour(pattern));
    if pattern == Pattern::Loop { name.bold() } else { name }
}

/// A bar for each of the latest values, with the newest at the right.
pub fn sparkline(newest_first: impl Iterator<Item = f64>, top: f64, columns: usize) -> String {
    const BARS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '▇'];
    let bar = |value: f64| BARS[((value / top * 7.0).ceil() as usize).min(8)];
    let bars: Vec<char> =
        newest_first.map(bar).chain(std::iter::repeat(' ')).take(columns).collect();
    bars.into_iter().rev().collect()
}

/// A heading, and its text wrapped beside it.
pub fn field(heading: &str, value: &str, columns: u16) -> Vec<Line<'static>> {
    let lines = text::wrap(value, usize::from(columns).saturating_sub(HEADING_COLUMNS));
    headed(heading, lines.into_iter().map(Line::from))
}

/// A [`field`] for each heading and text.
pub fn fields<T: AsRef<str>>(fields: &[(&str, T)], columns: u16) -> Vec<Line<'static>> {
    fields.iter().flat_map(|(heading, value)| field(heading, value.as_ref(), columns)).collect()
}

/// Lines, with a heading beside the first.
pub fn headed(heading: &str, lines: impl IntoIterator<Item = Line<'static>>) -> Vec<Line<'static>> {
    let headings = std::iter::once(heading).chain(std::iter::repeat(""));
    let join = |(mut line, heading): (Line<'static>, &str)| {
        line.spans.insert(0, format!("{heading:HEADING_COLUMNS$}").bold());
        line
    };
    lines.into_iter().zip(headings).map(join).collect()
}

/// The room beside a heading.
pub fn beside_heading(columns: u16) -> usize {
    usize::from(columns).saturating_sub(HEADING_COLUMNS).max(1)
}

/// An axis from zero, with evenly spaced labels.
pub fn axis<const LABELS: usize>(end: f64, labels: [String; LABELS]) -> Axis<'static> {
    Axis::default().bounds([0.0, end]).labels(labels).dim()
}

/// A widget of single-width characters as lines, so that it can scroll with text.
pub fn as_lines(widget: impl Widget, columns: u16, rows: u16) -> Vec<Line<'static>> {
    let mut buffer = Buffer::empty(Rect::new(0, 0, columns.max(1), rows));
    widget.render(buffer.area, &mut buffer);
    let span = |run: &[ratatui::buffer::Cell]| {
        let text: String = run.iter().map(|cell| cell.symbol()).collect();
        Span::styled(text, Style::new().fg(run[0].fg).add_modifier(run[0].modifier))
    };
    let rows = buffer.content.chunks(buffer.area.width.into());
    rows.map(|row| row.chunk_by(|a, b| a.style() == b.style()).map(span).collect()).collect()
}
