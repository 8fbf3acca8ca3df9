//! One context: in brief under the table, and in full on a page of its own.

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Text};
use ratatui::widgets::{Block, Borders, Chart, Dataset, Sparkline};

use super::widgets::{as_lines, axis, beside_heading, field, headed, pattern, pattern_colour};
use crate::model::findings::fix;
use crate::model::profile::{ContextView, FileView, Labels, Snapshot, frame_name, frame_source};
use crate::support::text;
use crate::views::report::prose;

const HISTOGRAM_COLUMNS: u16 = 20;
const STACK_FROM_COLUMNS: u16 = 120;

/// The verdict and the advice, beside the plot, and on a wide screen the stack.
pub fn draw_preview(
    snapshot: &Snapshot,
    labels: &Labels,
    context: &ContextView,
    frame: &mut Frame,
    area: Rect,
) {
    let label = format!(" in {} ", labels.of(context));
    let title = Line::from(vec![" ".into(), pattern(context.pattern), label.into()]).not_dim();
    let block = Block::new().borders(Borders::TOP).border_style(Style::new().dim()).title(title);
    let shares: &[u16] = if area.width >= STACK_FROM_COLUMNS { &[5, 4, 4] } else { &[5, 4] };
    let layout = Layout::horizontal(Constraint::from_fills(shares.iter().copied()));
    let parts = layout.spacing(2).split(block.inner(area));
    let (words, picture) = (parts[0], parts[1]);
    frame.render_widget(block, area);
    if let Some(&place) = parts.get(2) {
        let lines = ["Stack".bold().into()].into_iter().chain(stack(context));
        frame.render_widget(Text::from_iter(lines), place);
    }

    let path =
        |file: &FileView| text::fit_end(&text::safe(file.name()), beside_heading(words.width));
    let mut lines = headed("File", context.files.first().map(path).map(Line::from));
    let fields = [
        ("Advice", Some(prose::advice(snapshot, context))),
        ("Verdict", Some(prose::verdict(context))),
        ("Fix", fix(snapshot, context)),
    ];
    for (heading, value) in fields {
        let field = value.map(|value| field(heading, &value, words.width)).unwrap_or_default();
        // Half a sentence is worse than none.
        if heading == "Advice" || lines.len() + field.len() <= usize::from(words.height) {
            lines.extend(field);
        }
    }
    frame.render_widget(Text::from(lines), words);
    frame.render_widget(Text::from(plot(context, picture.width, picture.height)), picture);
}

/// Everything about a context, for a screen of this size.
pub fn page(snapshot: &Snapshot, context: &ContextView, area: Rect) -> Vec<Line<'static>> {
    let labels = Labels::new(snapshot);
    let figures = text::wrap(&prose::figures(snapshot, context), area.width.into());
    let mut lines = vec![pattern(context.pattern) + format!(" in {}", labels.of(context)).bold()];
    lines.extend(figures.into_iter().map(Line::from).chain([Line::default()]));

    let rows = (area.height / 3).clamp(8, 16);
    let plot = plot(context, area.width.saturating_sub(HISTOGRAM_COLUMNS + 3), rows);
    lines.extend(plot.into_iter().zip(histogram(context, rows)).map(|(mut line, right)| {
        line.push_span("   ");
        line.spans.extend(right.spans);
        line
    }));
    lines.push(Line::default());
    lines.extend(
        prose::stalls(snapshot, context).iter().flat_map(|it| field("Stalls", it, area.width)),
    );
    lines.extend(field("Verdict", &prose::verdict(context), area.width));
    let prefetch = prose::own_prefetch(snapshot, &labels, context);
    lines.extend(prefetch.iter().flat_map(|prefetch| field("Hints", prefetch, area.width)));
    lines.extend(field("Advice", &prose::advice(snapshot, context), area.width));
    lines.extend(fix(snapshot, context).iter().flat_map(|fix| field("Fix", fix, area.width)));
    lines.extend(headed("Stack", stack(context)));
    let room = beside_heading(area.width);
    lines.extend(headed("Files", context.files.iter().map(|row| file(snapshot, row, room))));
    let name = format!("{} in {}", context.hex_id(), text::safe(&context.command));
    lines.extend(field("Context", &name, area.width));
    lines
}

fn stack(context: &ContextView) -> impl Iterator<Item = Line<'static>> {
    let frames = context.stack.frames.iter().map(|frame| {
        let source =
            format!("  {}{}", if frame.inlined { "inlined, " } else { "" }, frame_source(frame));
        Line::from(vec![frame_name(frame).into(), source.dim()])
    });
    frames.chain(prose::incomplete_stack(context).map(|why| why.red().into()))
}

fn file(snapshot: &Snapshot, file: &FileView, columns: usize) -> Line<'static> {
    let read = text::or_unknown(snapshot.counts(file.tally).pages_read, text::pages);
    let read = format!("  {read} from disk");
    let path = text::fit_end(&text::safe(file.name()), columns.saturating_sub(read.len()));
    Line::from(vec![path.into(), read.dim()])
}

fn plot(context: &ContextView, columns: u16, rows: u16) -> Vec<Line<'static>> {
    let Some(plot) = context.plot.layout() else {
        return as_lines("Too few sampled pages to plot.".dim(), columns, rows);
    };
    let dots = Dataset::default()
        .marker(Marker::Braille)
        .fg(pattern_colour(context.pattern))
        .data(&plot.points);
    let chart = Chart::new(vec![dots])
        .block(Block::new().title(prose::plot_title(&plot).bold()))
        .x_axis(axis(1.0, [String::new(), text::seconds(plot.seconds)]))
        .y_axis(axis(1.0, [plot.pages.0, plot.pages.1].map(text::pages)));
    as_lines(chart, columns, rows)
}

fn histogram(context: &ContextView, rows: u16) -> Vec<Line<'static>> {
    let tallest = context.histogram.into_iter().fold(f32::MIN_POSITIVE, f32::max);
    let bars = context.histogram.iter().flat_map(|bucket| [(bucket / tallest * 100.0) as u64; 2]);
    let chart = Sparkline::default().data(bars).max(100).fg(pattern_colour(context.pattern));
    let mut lines = vec!["Pages it returns to".bold().into()];
    lines.extend(as_lines(chart, HISTOGRAM_COLUMNS, rows - 3));
    lines.push("─".repeat(HISTOGRAM_COLUMNS.into()).dim().into());
    lines.push("oldest        newest".dim().into());
    lines
}
