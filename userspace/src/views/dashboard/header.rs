//! The top of the screen: what is traced, its memory, and its last minutes.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};

use super::app::{App, Playback};
use super::widgets::{ACCENT, DISK, SAVED, headed, sparkline};
use crate::model::findings::storage_is;
use crate::model::profile::{Interval, Snapshot};
use crate::support::text;
use crate::views::report::prose;

/// The room for the figures beside each graph.
const FIGURE_COLUMNS: usize = 36;

/// The target on the left, and the state of the capture on the right.
pub fn draw_title(app: &App, frame: &mut Frame, area: Rect) {
    let snapshot = &app.snapshot;
    let playback = match app.mode.playback {
        Playback::Playing if app.mode.replay.is_none() => "",
        Playback::Playing => "replay ",
        Playback::Paused => "PAUSED ",
        Playback::Seeking => "SEEKING ",
        Playback::Ended => "END ",
    };
    let time = app.mode.replay.map_or(text::clock(snapshot.elapsed), |(position, length)| {
        format!("{}/{}", text::clock(position), length.map_or("?".into(), text::clock))
    });
    let health = &snapshot.health;
    let state = format!(
        "  advice {}  sampling {}  lost {}  {playback}{time} ",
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

/// Memory, then hits, stalls, disk reads and reads saved by the second.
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
        vec![sparkline(recent().map(value), top, room).fg(colour)]
    };
    let meter = |(heading, figures, graph): (&str, String, Vec<Span<'static>>)| {
        let figures = format!("{:FIGURE_COLUMNS$}", text::fit(&figures, FIGURE_COLUMNS - 1));
        headed(heading, [[figures.into()].into_iter().chain(graph).collect()])
    };

    let hits = [rate, total].map(|counts| text::or_dash(counts.hit_ratio, text::percent));
    let hits = format!("{} now, {} overall", hits[0], hits[1]);
    let disk = rate_and_total(rate.pages_read.zip(total.pages_read), text::pages);
    let longest = recent().map(|at| at.rate.seconds_stalled()).fold(1.0, f64::max);
    let stalled = text::or_unknown(total.seconds(), |seconds| {
        match storage_is(snapshot).zip(snapshot.stall_share()) {
            Some((verdict, share)) => {
                format!("{verdict}: {}, {}", text::percent(share), text::seconds(seconds))
            }
            None => format!("{} in all", text::seconds(seconds)),
        }
    });
    let saved = match [now.pages_saved, snapshot.totals.pages_saved].map(prose::signed_pages) {
        _ if snapshot.totals.is_saving_unknown() => text::UNKNOWN.into(),
        [rate, total] => format!("{rate}/s, {total} (estimate)"),
    };
    let (memory, bar) = memory(snapshot, room);
    let hit_ratio = |at: Interval| snapshot.counts(at.rate).hit_ratio.unwrap_or(0.0);
    let meters = [
        ("Memory", memory, bar),
        ("Hits", hits, graph(&hit_ratio, 1.0, ACCENT)),
        ("Stalls", stalled, graph(&|at| at.rate.seconds_stalled(), longest, DISK)),
        ("Disk", disk, graph(&|at| at.rate.pages_read as f64, tallest, DISK)),
        ("Saved", saved, graph(&|at| at.pages_saved as f64, tallest, SAVED)),
    ];
    meters.map(meter).concat()
}

fn rate_and_total<T>(both: Option<(T, T)>, show: fn(T) -> String) -> String {
    text::or_unknown(both, |(rate, total)| format!("{}/s, {} in all", show(rate), show(total)))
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
