//! Where a context has been reading lately.
//!
//! Points are a sample by hash of the page, so a loop meets the same pages on every pass, even
//! across thousands of files. The sample follows the footprint, so that a few passes fill the plot.

use std::collections::VecDeque;

use ampd_policies::{FileId, Map, Sampling};
use itertools::Itertools;

const CAPACITY: usize = 384;
/// The sample is the finest that keeps at most this many pages of the footprint.
const PAGES_PER_PASS: u64 = 128;

#[derive(Clone, Copy, Debug)]
struct Point {
    /// Wraps after 49 days; only differences matter.
    millis: u32,
    file: u32,
    page: u32,
}

/// A context's latest references, thinned.
#[derive(Clone, Debug, Default)]
pub struct Plot {
    sampling: Sampling,
    points: VecDeque<Point>,
}

/// A plot, ready to draw.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PlotLayout {
    /// Time and offset, each from 0 to 1.
    pub points: Vec<(f64, f64)>,
    pub seconds: f64,
    /// The first page and the one after the last. Several files lie end to end, from 0.
    pub pages: (u64, u64),
    pub files: usize,
}

impl Plot {
    pub(super) fn follow(&mut self, footprint: u64) {
        self.sampling = Sampling::fitting(footprint, PAGES_PER_PASS);
    }

    /// Offers a page, and says whether it became a point.
    pub(super) fn offer(&mut self, file: FileId, page: u64, hash: u64, millis: u32) -> bool {
        if !self.sampling.keeps(hash) {
            return false;
        }
        if self.points.len() == CAPACITY {
            self.points.pop_front();
        } else if self.points.len() == self.points.capacity() {
            self.points
                .reserve_exact(self.points.len().clamp(8, 256).min(CAPACITY - self.points.len()));
        }
        let file = (file.0 ^ (file.0 >> 32)) as u32;
        self.points.push_back(Point { millis, file, page: page.try_into().unwrap_or(u32::MAX) });
        true
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.points.capacity() * size_of::<Point>()
    }

    /// Scales the points, or gives nothing if they are too few to show a shape.
    pub fn layout(&self) -> Option<PlotLayout> {
        if self.points.len() < 4 {
            return None;
        }
        let times = self.times();
        let duration = times[times.len() - 1].max(f64::MIN_POSITIVE);

        let order = self.points.iter().map(|at| at.file).unique().collect_vec();
        let mut extents: Map<u32, (u64, u64)> = Map::default();
        for point in &self.points {
            let page = u64::from(point.page);
            let extent = extents.entry(point.file).or_insert((page, page));
            *extent = (extent.0.min(page), extent.1.max(page + 1));
        }
        // The sample seldom holds the very first page.
        for (first, _) in extents.values_mut().filter(|(first, end)| *first < end / 16) {
            *first = 0;
        }
        let mut height = 0;
        let mut shifts: Map<u32, f64> = Map::default();
        for file in &order {
            let (first, end) = extents[file];
            shifts.insert(*file, height as f64 - first as f64);
            height += (end - first).max(if order.len() > 1 { self.sampling.scale() } else { 1 });
        }

        let top = (height - 1).max(1) as f64;
        let offsets = self.points.iter().map(|at| (f64::from(at.page) + shifts[&at.file]) / top);
        Some(PlotLayout {
            points: times.iter().map(|time| time / duration).zip(offsets).collect(),
            seconds: duration / 1000.0,
            pages: if let [only] = order[..] { extents[&only] } else { (0, height) },
            files: order.len(),
        })
    }

    /// Milliseconds since the first point. The clock is coarse, so the points of one reading are
    /// spread over the usual step between readings.
    fn times(&self) -> Vec<f64> {
        let start = self.points[0].millis;
        let readings: Vec<u32> =
            self.points.iter().map(|at| at.millis.wrapping_sub(start)).collect();
        let steps = readings.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]));
        let steps = steps.filter(|&step| step > 0).sorted_unstable().collect_vec();
        let usual = steps.get(steps.len() / 4).copied().unwrap_or(1);
        let mut times = Vec::with_capacity(readings.len());
        for run in readings.chunk_by(|a, b| a == b) {
            let next = readings.get(times.len() + run.len());
            let span = next.map_or(usual, |next| usual.min(next.wrapping_sub(run[0])));
            let step = f64::from(span) / run.len() as f64;
            times.extend((0..run.len()).map(|index| f64::from(run[0]) + step * index as f64));
        }
        times
    }
}
