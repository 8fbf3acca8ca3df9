//! Counts scaled up to the whole trace, as a table, JSON or CSV.

use anyhow::Result;
use serde::Serialize;

use super::engine::{Counts, Plan, Run};
use super::trace::Notes;
use crate::support::text;

/// A model of a cache with fewer blocks than this says little about the real one.
const MIN_MODEL_BLOCKS: usize = 64;

#[derive(Serialize)]
pub struct Results {
    block_size: u64,
    references: u64,
    distinct_blocks: u64,
    sampled: bool,
    sampled_one_in: u64,
    /// What the kernel read while a recording was made.
    recorded_pages_read: Option<u64>,
    pub warnings: Vec<String>,
    results: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    policy: &'static str,
    cache_blocks: u64,
    references: u64,
    misses: u64,
    miss_ratio: f64,
    prefetches: u64,
    prefetches_used: u64,
    prefetches_wasted: u64,
    sampled: bool,
}

impl Results {
    pub fn new(plan: &Plan, counts: &Counts, notes: Notes, block_size: u64) -> Self {
        let (miniature, Notes { mut warnings, pages_read }) = (plan.miniature, notes);
        let sampled_one_in = miniature.scale_up(1);
        let sampled = sampled_one_in > 1;
        // Weights count better than the sample, which one hot page can swell or shrink.
        let references = if sampled { counts.weight } else { counts.requests };
        if counts.requests == 0 {
            warnings.push("it holds no references".into());
        }
        let is_tiny = |&&size: &&u64| sampled && miniature.capacity(size) < MIN_MODEL_BLOCKS;
        if let Some(size) = plan.sizes.iter().filter(is_tiny).max() {
            warnings.push(format!(
                "one page in {sampled_one_in} is too thin a sample for a cache of {size} blocks; \
                 record with --exact"
            ));
        }
        let row = |run: &Run| {
            let prefetches = run.prefetches().unwrap_or_default();
            let (issued, used) =
                (miniature.scale_up(prefetches.issued), miniature.scale_up(prefetches.used));
            let misses = miniature.scale_up(run.misses).min(references.saturating_add(issued));
            Row {
                policy: run.policy.name(),
                cache_blocks: run.cache_blocks,
                references,
                misses,
                miss_ratio: misses as f64 / references.max(1) as f64,
                prefetches: issued,
                prefetches_used: used,
                prefetches_wasted: issued - used,
                sampled,
            }
        };
        Self {
            block_size,
            references,
            distinct_blocks: miniature.scale_up(counts.distinct_blocks),
            sampled,
            sampled_one_in,
            recorded_pages_read: pages_read,
            warnings,
            results: counts.runs.iter().map(row).collect(),
        }
    }

    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    pub fn csv(&self) -> Result<String> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        self.results.iter().try_for_each(|row| writer.serialize(row))?;
        Ok(String::from_utf8(writer.into_inner()?)?)
    }

    pub fn table(&self) -> String {
        let prefetching = self.results.iter().any(|row| row.prefetches > 0);
        let heading =
            ["policy", "blocks", "size", "misses", "miss ratio", "prefetches", "used", "wasted"];
        let mut lines = vec![heading.map(String::from)];
        lines.extend(self.results.iter().map(|row| self.cells(row)));
        let width = |column: usize| lines.iter().map(|line| line[column].len()).max().unwrap_or(0);
        let widths: Vec<_> = (0..if prefetching { 8 } else { 5 }).map(width).collect();
        let mut table = self.summary() + "\n\n";
        for line in &lines {
            table += &format!("{:1$}", line[0], widths[0]);
            for (cell, width) in line.iter().zip(&widths).skip(1) {
                table += &format!("  {cell:>width$}");
            }
            table.push('\n');
        }
        table
    }

    fn cells(&self, row: &Row) -> [String; 8] {
        [
            row.policy.into(),
            row.cache_blocks.to_string(),
            self.size(row.cache_blocks),
            row.misses.to_string(),
            format!("{:.4}", row.miss_ratio),
            row.prefetches.to_string(),
            row.prefetches_used.to_string(),
            row.prefetches_wasted.to_string(),
        ]
    }

    fn summary(&self) -> String {
        let Self { references, distinct_blocks, sampled_one_in, .. } = *self;
        let footprint = self.size(distinct_blocks);
        let mut summary =
            format!("{references} references to {distinct_blocks} distinct blocks ({footprint})");
        if self.sampled {
            summary +=
                &format!("\nsampled: counts are scaled up from one page in {sampled_one_in}");
        }
        if let Some(pages) = self.recorded_pages_read {
            summary +=
                &format!("\nthe kernel read {pages} pages ({}) while recording", self.size(pages));
        }
        summary
    }

    fn size(&self, blocks: u64) -> String {
        text::bytes(blocks.saturating_mul(self.block_size))
    }
}
