//! How much of what the target read the windows saw, by the kernel's count of its bytes.

/// The weight of a window is judged by about this many before it.
const RECENT_WINDOWS: f64 = 16.0;
/// Windows that see under this fraction of the bytes that they should are missing bursts.
const LEAST_SEEN: f64 = 0.25;
/// Fewer bytes than this between windows are too few to matter.
const STRAY_BYTES: f64 = (256 << 10) as f64;

#[derive(Default)]
pub struct Coverage {
    /// Recent bytes: by what windows saw and their duty, and in truth.
    seen: f64,
    all: f64,
    /// Those of the latest gap. They wait for its window, so that the two sums stay comparable.
    in_gap: f64,
}

impl Coverage {
    pub fn end_gap(&mut self, bytes: u64) {
        self.in_gap = bytes as f64;
    }

    pub fn end_window(&mut self, bytes: u64, duty: f64) {
        let kept = 1.0 - 1.0 / RECENT_WINDOWS;
        self.seen = (self.seen + bytes as f64 / duty) * kept;
        self.all = (self.all + self.in_gap + bytes as f64) * kept;
    }

    /// How many references each one in a window stands for.
    pub fn weight(&self, duty: f64) -> f64 {
        let correction = if self.seen > 0.0 { self.all / self.seen } else { 1.0 };
        correction.min(1.0 / LEAST_SEEN) / duty
    }

    pub fn misses_bursts(&self) -> bool {
        self.all > STRAY_BYTES + self.seen / LEAST_SEEN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_reader_is_counted_right_from_the_first_window() {
        let mut coverage = Coverage::default();
        for _ in 0..40 {
            coverage.end_gap(15 << 20);
            let weight = coverage.weight(1.0 / 16.0);
            assert!((weight - 16.0).abs() < 1e-6, "{weight}");
            coverage.end_window(1 << 20, 1.0 / 16.0);
            assert!(!coverage.misses_bursts());
        }
    }

    #[test]
    fn reads_that_fall_between_windows_are_bursts() {
        let mut coverage = Coverage::default();
        coverage.end_gap(15 << 20);
        coverage.end_window(0, 1.0 / 16.0);
        assert!(coverage.misses_bursts());
    }
}
