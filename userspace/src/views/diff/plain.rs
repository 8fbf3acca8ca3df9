//! A diff in words.

use super::compare::{Change, Changes, ContextChange, Diff, Status};
use crate::support::text::{self, name_of};

const MAX_ROWS: usize = 10;
const COLUMNS: usize = 100;
/// A context gets a row if it has changed by this share of the totals.
const LEAST_WEIGHT: f64 = 0.01;

/// Such as `2.0 s → 500 ms (-1.5 s, -75%)`.
pub fn change(change: Change, show: fn(f64) -> String) -> String {
    let [before, after] = [change.before, change.after].map(|it| text::or_unknown(it, show));
    let Some((amount, share)) = change.change.filter(|&it| it != 0.0).zip(change.share()) else {
        return format!("{before} → {after}");
    };
    let sign = if amount < 0.0 { '-' } else { '+' };
    let share = Some(share).filter(|it| it.is_finite()).map(|it| format!(", {:+.0}%", it * 100.0));
    format!("{before} → {after} ({sign}{}{})", show(amount.abs()), share.unwrap_or_default())
}

/// The time stalled and the disk reads.
pub fn both(changes: Changes) -> [String; 2] {
    [
        change(changes.seconds_stalled, text::seconds),
        change(changes.pages_read, |it| text::pages(it as u64)),
    ]
}

pub fn label(context: &ContextChange) -> String {
    let mark = match context.status {
        Status::Came => " (new, or minor before)",
        Status::Went => " (gone, or minor now)",
        Status::Stayed => "",
    };
    text::fit(&text::safe(&context.label), 200) + mark
}

pub fn text(diff: &Diff) -> String {
    let mut lines = vec![format!(
        "ampd diff of {} and {}\n",
        text::safe(&diff.before),
        text::safe(&diff.after)
    )];
    let figures = |changes| {
        ["stalled", "read"]
            .into_iter()
            .zip(both(changes))
            .map(|(what, it)| format!("   {what:9}{it}"))
    };
    lines.extend(["In all".into()].into_iter().chain(figures(diff.totals)));
    lines.push(format!("   {:9}{}", "traced", change(diff.seconds, text::seconds)));
    for finding in &diff.findings {
        lines.push(format!("\nFinding {}: {}", name_of(finding.status), name_of(finding.kind)));
        lines.extend(
            text::wrap(&text::safe(&finding.summary), COLUMNS - 3)
                .iter()
                .map(|it| format!("   {it}")),
        );
        lines.extend(figures(finding.changes));
    }
    let changed =
        diff.contexts.iter().take_while(|it| it.changes.weight(diff.totals) >= LEAST_WEIGHT);
    for (number, context) in (1..).zip(changed.take(MAX_ROWS)) {
        lines.extend(
            [format!("\n{number}. {}", label(context))].into_iter().chain(figures(context.changes)),
        );
    }
    lines.extend(diff.warnings.iter().map(|it| format!("\nWarning: {it}")));
    lines.join("\n") + "\n"
}
