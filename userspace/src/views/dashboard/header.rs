//! The top of the screen: what is traced, its memory, and its last minutes.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};

use super::app::{App, Mode, Playback};
use super::widgets::{ACCENT, DISK, SAVED, headed, sparkline};
use crate::model::profile::{Interval, Snapshot};
use crate::support::text;
use crate::views::report::prose;

/// The room for the figures beside each graph.
const FIGURE_COLUMNS: usize = 36;

/// The target on the left, and the state of the capture on the right.
pub fn draw_title(app: &App, frame: &mut Frame, area: Rect) {
    let snapshot = &app.snapshot;
    let clock = text::clock(snapshot.elapsed);
    let time = match app.mode {
        Mode::Live { paused: false } => clock,
        Mode::Live { paused: true } => format!("PAUSED {clock}"),
        Mode::Replay { playback, position, length } => {
            let state = match playback {
                Playback::Playing => "replay",
                Playback::Paused => "PAUSED",
                Playback::Seeking => "SEEKING",
                Playback::Ended => "END",
            };
            format!("{state} {}/{}", text::clock(position), length.map_or("?".into(), text::clock))
        }
    };
    let health = &snapshot.health;
    let state = format!(
        "  advice {}  sampling {}  lost {}  {time} ",
        if health.advice_enabled { "on" } else { "off" },
        prose::sampling(snapshot),
        text::count(health.events_lost),
    );
    let room = usize::from(area.width).saturating_sub(state.len() + 6);
    let target = match &app.opened {
        Some(cgroup) => text::fit_end(&cgroup.names.title(), room),
        None => text::fit(&target(snapshot), room),
    };
    let padding = " ".repeat(room.saturating_sub(text::width(&target)));
    let line = Line::from(vec![" ampd ".bold(), target.into(), padding.into(), state.into()]);
    frame.render_widget(line.reversed(), area);
}

/// The target as the user named it, after its costliest command unless that is in the name.
fn target(snapshot: &Snapshot) -> String {
    let name = text::safe(&snapshot.capture.target);
    let command = snapshot.tables.processes.first().map(|process| text::safe(&process.command));
    match command.filter(|command| !name.contains(command) && !snapshot.is_whole_host) {
        Some(command) => format!("{command}, {name}"),
        None => name,
    }
}

/// Memory, then hits, time waited, disk reads and reads saved by the second.
pub fn meters(snapshot: &Snapshot, columns: u16) -> Vec<Line<'static>> {
    let room = super::widgets::beside_heading(columns).saturating_sub(FIGURE_COLUMNS);
    let recent = || snapshot.history.recent().rev().take(room.max(1));
    let now = recent().next().unwrap_or_default();
    let (rate, total) = (snapshot.counts(now.rate), snapshot.counts(snapshot.totals.tally));
    // Disk reads and savings share a scale, so that they can be compared.
    let tallest = recent()
        .map(|at| (at.rate.pages_read as f64).max(at.pages_saved as f64))
        .fold(1.0, f64::max);
    let graph = |value: &dyn Fn(Interval) -> f64, top, colour: Color| {
        sparkline(recent().map(value), top, room).fg(colour)
    };
    let meter = |heading, figures: String, graph: Vec<Span<'static>>| {
        let figures =
            Span::from(format!("{:FIGURE_COLUMNS$}", text::fit(&figures, FIGURE_COLUMNS - 1)));
        headed(heading, [[figures].into_iter().chain(graph).collect()])
    };

    let ratio = |ratio: Option<f64>| ratio.map_or("-".into(), text::percent);
    let hits = format!("{} now, {} overall", ratio(rate.hit_ratio), ratio(total.hit_ratio));
    let disk = text::or_unknown(rate.pages_read.zip(total.pages_read), |(rate, total)| {
        format!("{}/s, {} in all", text::pages(rate), text::pages(total))
    });
    let longest = recent().map(|at| at.rate.seconds_waited()).fold(1.0, f64::max);
    let waited =
        text::or_unknown(rate.seconds_waited.zip(total.seconds_waited), |(rate, total)| {
            format!("{}/s, {} in all", text::seconds(rate), text::seconds(total))
        });
    let [saving, saved] = [now.pages_saved, snapshot.totals.pages_saved].map(prose::signed_pages);
    let (memory, bar) = memory(snapshot, room);
    let hit_ratio = |at: Interval| snapshot.counts(at.rate).hit_ratio.unwrap_or(0.0);
    [
        meter("Memory", memory, bar),
        meter("Hits", hits, vec![graph(&hit_ratio, 1.0, ACCENT)]),
        meter("Waited", waited, vec![graph(&|at| at.rate.seconds_waited(), longest, DISK)]),
        meter("Disk", disk, vec![graph(&|at| at.rate.pages_read as f64, tallest, DISK)]),
        meter(
            "Saved",
            match snapshot.totals.is_saving_unknown() {
                true => "unknown".into(),
                false => format!("{saving}/s, {saved} (estimate)"),
            },
            vec![graph(&|at| at.pages_saved as f64, tallest, SAVED)],
        ),
    ]
    .concat()
}

fn memory(snapshot: &Snapshot, columns: usize) -> (String, Vec<Span<'static>>) {
    let Some(memory) = snapshot.memory else { return (text::UNKNOWN.into(), Vec::new()) };
    let [used, limit, cached] = [memory.used, memory.limit, memory.cached].map(text::bytes);
    let cells = |bytes: u64| {
        ((bytes as f64 / memory.limit as f64 * columns as f64).round() as usize).min(columns)
    };
    let (other, full) = (cells(memory.non_cache()), cells(memory.used));
    let bar = vec![
        "━".repeat(other).magenta(),
        "━".repeat(full - other).fg(ACCENT),
        "┄".repeat(columns - full).dim(),
    ];
    (format!("{used} of {limit}, cache {cached}"), bar)
}
