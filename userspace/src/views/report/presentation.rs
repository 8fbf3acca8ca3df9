//! Which rows a report has for its contexts.

use super::folded::Weight;
use crate::model::findings::findings;
use crate::model::profile::{Grouping, Snapshot, Tally};

/// Stacks are most of a report. Past this many frames, only rows with a hundredth of the whole are listed.
const MAX_FRAMES: usize = 4000;
/// How many contexts of each finding are always listed.
const OF_FINDING: usize = 8;
/// The summary has the fewest rows in this range that cover this share of the stalls and disk reads.
const SUMMARY_ROWS: std::ops::RangeInclusive<usize> = 5..=8;
const COVERED_SHARE: f64 = 0.8;

#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Presentation {
    /// What the width of a stack measures in a .folded report
    #[arg(long, default_value = "reads", ignore_case = true, help_heading = "Output")]
    pub weight: Weight,
    /// Add contexts up by this
    #[arg(
        long,
        value_name = "WHAT",
        default_value = "stack",
        ignore_case = true,
        help_heading = "Output"
    )]
    pub group_by: Grouping,
    /// List every minor context with its stack, in place of their sum
    #[arg(long, help_heading = "Output")]
    pub all_stacks: bool,
}

impl Presentation {
    /// The snapshot as a report shows it.
    pub fn apply(self, snapshot: &Snapshot) -> Snapshot {
        let snapshot = snapshot.grouped(self.group_by);
        if self.all_stacks {
            return snapshot;
        }
        let named = findings(&snapshot, None).into_iter();
        let named = Vec::from_iter(named.flat_map(|it| {
            let last = it.contexts.last().copied();
            it.contexts.into_iter().take(OF_FINDING).chain(last)
        }));
        let (mut frames, mut major) = (0, 0);
        let rows = snapshot.tables.contexts.iter().enumerate().filter(|&(index, row)| {
            frames += row.stack.frames.len();
            let is_major = index < snapshot.tables.major_contexts;
            let cost =
                Tally { references: if is_major { row.tally.references } else { 0 }, ..row.tally };
            let is_listed = (is_major && frames <= MAX_FRAMES)
                || cost.is_share_of(snapshot.totals.tally, 100)
                || named.contains(&row.id);
            major += usize::from(is_major && is_listed);
            is_listed
        });
        let rows = rows.map(|(_, row)| row.clone()).collect();
        snapshot.with_contexts(rows, major)
    }

    /// The snapshot for the summary, how it is grouped, and how many rows to show. Unless the user has chosen
    /// a grouping, that is the finest that covers enough, or else the one that covers most.
    pub fn for_summary(self, snapshot: &Snapshot) -> (Snapshot, Grouping, usize) {
        let groupings =
            if self.group_by == Grouping::Stack { &Grouping::ALL[..] } else { &[self.group_by] };
        let mut best = (-1.0, Default::default());
        for &grouping in groupings {
            let grouped = costly_first(&snapshot.grouped(grouping));
            for rows in SUMMARY_ROWS.map(|rows| grouped.tables.major_contexts.clamp(1, rows)) {
                let covered = coverage(&grouped, rows);
                if covered > best.0 {
                    best = (covered, (grouped.clone(), grouping, rows));
                }
                if covered >= COVERED_SHARE {
                    return best.1;
                }
            }
        }
        best.1
    }
}

/// Rows that only use the cache go last, whatever few microseconds they stalled.
fn costly_first(snapshot: &Snapshot) -> Snapshot {
    let mut rows = snapshot.tables.contexts.to_vec();
    let (major, all) = (snapshot.tables.major_contexts, snapshot.totals.tally);
    rows[..major].sort_by_key(|row| !Tally { references: 0, ..row.tally }.is_share_of(all, 100));
    snapshot.with_contexts(rows.into(), major)
}

/// The lesser of the first rows' shares of the stalls and of the disk reads. Too few to matter count as covered.
fn coverage(snapshot: &Snapshot, rows: usize) -> f64 {
    let listed: Tally = snapshot.tables.contexts.iter().take(rows).map(|it| it.tally).sum();
    let share = |of: fn(Tally) -> u64, least| match of(snapshot.totals.tally) {
        all if all - of(listed).min(all) < least => 1.0,
        all => of(listed) as f64 / all as f64,
    };
    share(|it| it.micros_stalled, 2000).min(share(|it| it.pages_read, 2048))
}
