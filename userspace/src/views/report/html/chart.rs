//! Charts, as SVG paths in a box of 1000 by 1000 that the page stretches to fit.

use std::fmt::Write;

use itertools::Itertools;
use serde::Serialize;

use crate::events::Cause;
use crate::model::profile::{PlotLayout, Snapshot};
use crate::model::what_if::{Curves, Point};
use crate::support::text;
use crate::support::units::PAGE_SIZE;

#[derive(Debug, Serialize)]
pub struct Chart {
    /// The CSS class and the path of each.
    series: Vec<(String, String)>,
    /// Evenly spaced, from the origin.
    x_ticks: Vec<String>,
    y_ticks: Vec<String>,
    /// A vertical line, as a percentage of the width, and its caption.
    mark: Option<(f64, String)>,
}

/// Offset against time.
pub fn accesses(plot: &PlotLayout) -> Chart {
    let (first, end) = plot.pages;
    Chart {
        series: vec![("dots".into(), path(plot.points.iter().copied(), "M", "h0"))],
        x_ticks: ticks(2, |share| text::seconds(plot.seconds * share)),
        y_ticks: ticks(2, |share| text::pages(first + ((end - first) as f64 * share) as u64)),
        mark: None,
    }
}

/// Miss ratio against memory.
pub fn curves(curves: &Curves) -> Option<Chart> {
    let width = round_up(curves.points.last()?.memory_bytes);
    let series = |ratio: fn(&Point) -> f64| {
        line(curves.points.iter().map(|point| (point.memory_bytes as f64 / width, ratio(point))))
    };
    let mark = |limit| {
        ((limit as f64 / width * 1e3).round() / 10.0, format!("limit, {}", text::bytes(limit)))
    };
    Some(Chart {
        series: vec![
            ("opt".into(), series(|at| at.opt)),
            ("lru".into(), series(|at| at.kernel)),
            ("auto".into(), series(|at| at.auto)),
        ],
        x_ticks: ticks(4, |share| text::bytes((width * share) as u64)),
        y_ticks: ticks(4, text::percent),
        mark: curves.limit.map(mark),
    })
}

/// Disk reads over the whole run, with the reads saved stacked on them.
pub fn reads(snapshot: &Snapshot) -> Option<Chart> {
    snapshot.counts(snapshot.totals.tally).pages_read?;
    let saved =
        [0].into_iter().chain(snapshot.timeline.iter().map(|it| it.pages_saved)).tuple_windows();
    let saved = saved.map(|(before, after): (i64, i64)| after.saturating_sub(before).max(0) as f64);
    let read = snapshot.timeline.iter().map(|it| it.tally.pages_read as f64);
    let layers = vec![("lru".into(), read.collect()), ("auto".into(), saved.collect())];
    let top = |pages: f64| round_up((pages * PAGE_SIZE as f64) as u64) / PAGE_SIZE as f64;
    stacked(snapshot, layers, top, |pages| {
        format!("{}/s", text::bytes((pages * PAGE_SIZE as f64) as u64))
    })
}

/// Time stalled over the whole run, by cause.
pub fn stalls(snapshot: &Snapshot) -> Option<Chart> {
    let layer = |cause| {
        (
            text::name_of(cause),
            snapshot.timeline.iter().map(|it| it.stalls.seconds(cause)).collect(),
        )
    };
    let top = |seconds: f64| seconds.log2().ceil().exp2();
    stacked(snapshot, Cause::ALL.map(layer).into(), top, |seconds| {
        format!("{}/s", text::seconds(seconds))
    })
}

/// Each layer has an amount for each span, which is drawn as a rate. `top` rounds the highest up.
fn stacked(
    snapshot: &Snapshot,
    layers: Vec<(String, Vec<f64>)>,
    top: fn(f64) -> f64,
    tick: fn(f64) -> String,
) -> Option<Chart> {
    let times = [0.0].into_iter().chain(snapshot.timeline.iter().map(|it| it.end.as_secs_f64()));
    let spans = Vec::from_iter(times.tuple_windows::<(f64, f64)>());
    let (mut rates, mut outlines) = (vec![0.0; spans.len()], Vec::new());
    for (name, amounts) in
        layers.into_iter().filter(|(_, amounts)| amounts.iter().any(|&it| it > 0.0))
    {
        for ((rate, amount), (start, end)) in rates.iter_mut().zip(amounts).zip(&spans) {
            // The last span may have only just begun.
            *rate += amount / (end - start).max(0.1);
        }
        outlines.push((name, rates.clone()));
    }
    let length = spans.last().filter(|it| it.1 > 0.0 && !outlines.is_empty())?.1;
    let height = top(rates.into_iter().fold(0.0, f64::max));
    let area = |(name, rates): (String, Vec<f64>)| {
        let steps = spans
            .iter()
            .zip(rates)
            .flat_map(|(&(start, end), rate)| [start, end].map(|it| (it / length, rate / height)));
        (format!("{name} filled"), line([(0.0, 0.0)].into_iter().chain(steps).chain([(1.0, 0.0)])))
    };
    Some(Chart {
        series: outlines.into_iter().rev().map(area).collect(),
        x_ticks: ticks(4, |share| text::seconds(length * share)),
        y_ticks: ticks(4, |share| tick(height * share)),
        mark: None,
    })
}

fn line(points: impl Iterator<Item = (f64, f64)>) -> String {
    path(points, "L", "").replacen('L', "M", 1)
}

fn path(points: impl Iterator<Item = (f64, f64)>, before: &str, after: &str) -> String {
    points.fold(String::new(), |mut path, (x, y)| {
        let _ = write!(path, "{before}{:.0} {:.0}{after}", x * 1e3, (1.0 - y) * 1e3);
        path
    })
}

fn ticks(steps: u32, label: impl Fn(f64) -> String) -> Vec<String> {
    (0..=steps).map(|step| label(f64::from(step) / f64::from(steps))).collect()
}

/// The end of an axis whose quarters are round sizes.
fn round_up(bytes: u64) -> f64 {
    let step = 1 << bytes.max(32).ilog2().saturating_sub(2);
    bytes.max(1).div_ceil(step) as f64 * step as f64
}
