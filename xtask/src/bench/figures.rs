//! Medians, spreads and Markdown tables.

use ampd_tests::MIB;

/// Repeated measurements of one thing. There is at least one.
pub struct Samples(Vec<f64>);

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Samples {
    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The median, then the least and the greatest.
    pub fn with_range(&self, decimals: usize) -> String {
        self.between(0.0, 1.0, decimals)
    }

    /// The median, then the lower and upper quartiles.
    pub fn with_quartiles(&self, decimals: usize) -> String {
        self.between(0.25, 0.75, decimals)
    }

    fn between(&self, low: f64, high: f64, decimals: usize) -> String {
        let [median, low, high] = [0.5, low, high].map(|share| self.quantile(share));
        format!("{median:.decimals$} ({low:.decimals$}–{high:.decimals$})")
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let rank = share * (self.0.len() - 1) as f64;
        let (below, above) = (self.0[rank.floor() as usize], self.0[rank.ceil() as usize]);
        below + (above - below) * rank.fract()
    }
}

pub fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / MIB as f64
}

/// A table that is printed row by row, so that an interrupted run still shows its results.
pub struct Table {
    heading: Option<String>,
}

impl Table {
    pub fn new(title: &str, columns: &[&str]) -> Self {
        let rule = "|---".repeat(columns.len());
        Self { heading: Some(format!("{title}\n\n| {} |\n{rule}|", columns.join(" | "))) }
    }

    pub fn row(&mut self, cells: &[String]) {
        if let Some(heading) = self.heading.take() {
            println!("{heading}");
        }
        println!("| {} |", cells.join(" | "));
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if self.heading.is_none() {
            println!();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_interpolate() {
        let samples = Samples::from_iter([4.0, 1.0, 3.0, 2.0]);
        assert_eq!(samples.with_range(1), "2.5 (1.0–4.0)");
        assert_eq!(samples.with_quartiles(2), "2.50 (1.75–3.25)");
    }
}
