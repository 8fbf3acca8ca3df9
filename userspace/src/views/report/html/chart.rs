//! Charts, as SVG paths in a box of 1000 by 1000 that the page stretches to fit.

use std::fmt::Write;

use serde::Serialize;

use crate::model::profile::{PlotLayout, Snapshot};
use crate::model::what_if::{Curves, Point};
use crate::support::text;
use crate::support::units::PAGE_SIZE;

#[derive(Debug, Serialize)]
pub struct Chart {
    /// The CSS class and the path of each.
    series: Vec<(&'static str, String)>,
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
        series: vec![("dots", path(plot.points.iter().copied(), "M", "h0"))],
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
            ("opt", series(|at| at.opt)),
            ("lru", series(|at| at.kernel)),
            ("auto", series(|at| at.auto)),
        ],
        x_ticks: ticks(4, |share| text::bytes((width * share) as u64)),
        y_ticks: ticks(4, text::percent),
        mark: curves.limit.map(mark),
    })
}

/// Disk reads over the whole run, with the reads saved stacked on them.
pub fn timeline(snapshot: &Snapshot) -> Option<Chart> {
    snapshot.counts(snapshot.totals.tally).pages_read.filter(|&pages| pages > 0)?;
    let intervals: Vec<_> = snapshot.history.whole().collect();
    let length = intervals.get(1..)?.last()?.end.as_secs_f64();
    let rates = intervals.iter().map(|at| {
        [0, at.pages_saved.max(0) as u64].map(|saved| at.rate.pages_read.saturating_add(saved))
    });
    let height = round_up(rates.clone().flatten().max()?.saturating_mul(PAGE_SIZE));
    let series = |index: usize| {
        let steps = intervals.iter().zip(rates.clone()).flat_map(|(at, rates)| {
            let y = rates[index] as f64 * PAGE_SIZE as f64 / height;
            [at.start, at.end].map(|time| (time.as_secs_f64() / length, y))
        });
        line([(0.0, 0.0)].into_iter().chain(steps).chain([(1.0, 0.0)]))
    };
    let saved = (snapshot.totals.pages_saved != 0).then(|| ("auto filled", series(1)));
    Some(Chart {
        series: saved.into_iter().chain([("lru filled", series(0))]).collect(),
        x_ticks: ticks(4, |share| text::seconds(length * share)),
        y_ticks: ticks(4, |share| format!("{}/s", text::bytes((height * share) as u64))),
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
