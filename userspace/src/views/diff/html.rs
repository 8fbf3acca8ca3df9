//! A diff as one page, with flame graphs that are coloured by the change.

use std::io::Write;

use anyhow::Result;
use inferno::flamegraph::Options;
use itertools::Itertools;
use minijinja::{Value, context};

use super::compare::{Change, Changes, Diff};
use super::plain;
use crate::support::text;
use crate::views::report::folded::escape;
use crate::views::report::html::{flame, name, templates};

const MAX_ROWS: usize = 300;

pub fn write(diff: &Diff, out: &mut dyn Write) -> Result<()> {
    let mut templates = templates()?;
    templates.add_template("diff.html", include_str!("diff.html"))?;
    let cells = |it: Changes| {
        let amounts = [it.seconds_stalled, it.pages_read].map(|it| it.change.unwrap_or(0.0));
        Value::from_serialize(Vec::from_iter(amounts.into_iter().zip(plain::both(it))))
    };
    let page = context! {
        files => [&diff.before, &diff.after].map(name),
        warnings => diff.warnings,
        totals => cells(diff.totals),
        length => plain::change(diff.seconds, text::seconds),
        findings => diff.findings.iter().take(MAX_ROWS).map(|it| context! {
            status => it.status,
            kind => it.kind,
            summary => text::fit(&text::safe(&it.summary), 1000),
            cells => cells(it.changes),
        }).collect::<Value>(),
        contexts => diff.contexts.iter().take(MAX_ROWS).map(|it| context! {
            label => plain::label(it),
            cells => cells(it.changes),
        }).collect::<Value>(),
        left_out => cells(diff.left_out),
        flames => flames(diff)?,
    };
    Ok(out.write_all(templates.get_template("diff.html")?.render(page)?.as_bytes())?)
}

/// What has gone has no width afterwards, so each figure gets a graph for each run.
fn flames(diff: &Diff) -> Result<Vec<Value>> {
    type Figure = fn(Changes) -> Change;
    let figures: [(_, _, _, Figure); 2] = [
        ("time stalled", "µs", 1e6, |it| it.seconds_stalled),
        ("disk reads", "pages", 1.0, |it| it.pages_read),
    ];
    let mut flames = Vec::new();
    for ((title, unit, scale, of), is_before) in
        figures.into_iter().cartesian_product([true, false])
    {
        let counts = |changes| {
            let both = [of(changes).before?, of(changes).after?]
                .map(|it| (it * scale).clamp(0.0, 1e14).round() as u64);
            Some(if is_before { [both[1], both[0]] } else { both })
        };
        let stack = |names: &[String]| {
            names
                .iter()
                .map(|it| escape(text::fit(&text::safe(it), flame::MAX_NAME_COLUMNS)))
                .join(";")
        };
        let stacks = diff.contexts.iter().take(2000).map(|it| (stack(&it.stack), it.changes));
        let stacks = stacks
            .chain([("[lesser contexts]".into(), diff.left_out)])
            .filter(|it| !it.0.is_empty());
        let stacks =
            Vec::from_iter(stacks.filter_map(|(stack, changes)| Some((stack, counts(changes)?))));
        if stacks.iter().any(|(_, [_, width])| *width > 0) {
            let lines = Vec::from_iter(
                stacks.iter().map(|(stack, [other, width])| format!("{stack} {other} {width}")),
            );
            let mut options = Options::default();
            options.negate_differentials = is_before;
            flames.push(flame::draw(
                &lines,
                options,
                &format!("{title} {}", if is_before { "before" } else { "after" }),
                unit,
            )?);
        }
    }
    Ok(flames)
}
