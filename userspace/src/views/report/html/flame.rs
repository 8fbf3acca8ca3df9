//! The flame graphs. inferno lays them out; the page zooms them.

use std::hash::BuildHasher;

use ampd_policies::Map;
use anyhow::{Context, Result};
use inferno::flamegraph::color::{Color, PaletteMap};
use inferno::flamegraph::{Direction, Options, from_lines};
use minijinja::{Value, context};

use crate::events::Probe;
use crate::model::profile::{ContextView, Snapshot};
use crate::support::text;
use crate::views::report::folded::{self, Weight};

const MAX_CONTEXTS: usize = 2000;
const MAX_BYTES: usize = 3 << 17;
pub const MAX_NAME_COLUMNS: usize = 160;
const FRAME_HEIGHT: usize = 20;

/// inferno colours frames by name. So each name ends in one of these control characters, which no
/// safe text has, and which are taken out of the result. They are in the order of `Pattern`.
const MARKS: [(char, [u8; 3]); 7] = [
    ('\u{1}', [0xf4, 0x9a, 0x7a]),
    ('\u{2}', [0xf0, 0xc8, 0x62]),
    ('\u{3}', [0x84, 0xcf, 0xa8]),
    ('\u{4}', [0xcd, 0xa8, 0xe8]),
    ('\u{5}', [0x8c, 0xbc, 0xf0]),
    ('\u{6}', [0xb8, 0xbe, 0xc6]),
    ('\u{7}', [0xdd, 0xe1, 0xe6]),
];
/// The mark of a frame in which no pattern has the dominant share.
const MIXED: usize = MARKS.len() - 1;
const DOMINANT: f64 = 0.95;

/// By time stalled where there is any, and by disk reads.
pub fn flames(snapshot: &Snapshot) -> Result<Vec<Value>> {
    let time = Weight(snapshot.known(Probe::Stalls, "stalls").unwrap_or("time"));
    let mut weights = [time, Weight::READS].map(|it| it.within(snapshot)).to_vec();
    weights.dedup();
    weights.retain(|weight| weight.count(snapshot.totals.tally) > 0);
    weights.into_iter().map(|weight| flame(snapshot, weight)).collect()
}

fn flame(snapshot: &Snapshot, weight: Weight) -> Result<Value> {
    let (title, unit) = match weight {
        Weight::READS => ("disk reads", "pages"),
        Weight::REFERENCES => ("references, as no disk reads were seen", "references"),
        _ => ("time stalled", "µs"),
    };
    let (lines, mut palette) = fold(snapshot, weight);
    let mut options = Options::default();
    options.palette_map = Some(&mut palette);
    draw(&lines, options, title, unit)
}

/// A graph of folded stacks whose names are safe text, for the macro `flames`.
pub fn draw(lines: &[String], mut options: Options, title: &str, unit: &str) -> Result<Value> {
    options.direction = Direction::Inverted;
    options.frame_height = FRAME_HEIGHT;
    options.min_width = 0.1;
    options.no_javascript = true;
    options.count_name = unit.into();
    let svg = loop {
        let mut svg = Vec::new();
        from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
        if svg.len() <= MAX_BYTES || options.min_width > 100.0 {
            break String::from_utf8(svg)?;
        }
        options.min_width *= 2.0;
    };

    // The rest of inferno's document assumes that it has the window to itself.
    let bounds = svg.find(r#"<svg id="frames""#).zip(svg.rfind("</svg>"));
    let (start, end) = bounds.context("the flame graph has no frames")?;
    let frames = &svg[start..end];
    let tops = || {
        frames.split("<rect ").skip(1).filter_map(|rect| {
            rect.split(r#"y=""#).nth(1)?.split('"').next()?.parse::<usize>().ok()
        })
    };
    let top = tops().min().unwrap_or(0);
    Ok(context! {
        // An `svg` element, with every name escaped.
        frames => frames.replace(MARKS.map(|(mark, _)| mark), "").replacen("id=", "class=", 1),
        top,
        height => tops().max().unwrap_or(0) - top + FRAME_HEIGHT,
        weight => title,
        min_width => options.min_width,
    })
}

/// Folded stacks with marked names, and the colour of each name.
fn fold(snapshot: &Snapshot, weight: Weight) -> (Vec<String>, PaletteMap) {
    let weighty = snapshot.tables.contexts.iter().filter(|context| weight.count(context.tally) > 0);
    let contexts = weighty.take(MAX_CONTEXTS);
    let mut weights: Map<u64, [u64; MARKS.len()]> = Map::default();
    for context in contexts.clone() {
        for (node, _) in nodes(context) {
            weights.entry(node).or_default()[context.pattern as usize] +=
                weight.count(context.tally);
        }
    }
    let colour = |node: u64| {
        let (weights, all) = (weights[&node], weights[&node].iter().sum::<u64>());
        weights.iter().position(|&own| own as f64 >= DOMINANT * all as f64).unwrap_or(MIXED)
    };

    let mut palette = PaletteMap::default();
    let mut marked = |name: &str, colour: usize| {
        let (mark, [r, g, b]) = MARKS[colour];
        let name = if name.is_empty() { String::new() } else { format!("{name}{mark}") };
        palette.insert(&name, Color { r, g, b });
        name
    };
    // The root has no name.
    marked("", MIXED);
    let mut rest = weight.count(snapshot.totals.tally);
    let mut lines = Vec::new();
    for context in contexts {
        let names: Vec<_> =
            nodes(context).map(|(node, name)| marked(&name, colour(node))).collect();
        lines.push(format!("{} {}", names.join(";"), weight.count(context.tally)));
        rest = rest.saturating_sub(weight.count(context.tally));
    }
    if rest > 0 {
        lines.push(format!("{} {rest}", marked("[lesser contexts]", MIXED)));
    }
    (lines, palette)
}

/// Each frame's name, with a hash of the names from the root down to it.
fn nodes(context: &ContextView) -> impl Iterator<Item = (u64, String)> {
    folded::frames(context).into_iter().scan(0, |node, name| {
        let name = text::fit(&name, MAX_NAME_COLUMNS);
        *node = foldhash::quality::FixedState::default().hash_one((*node, &name));
        Some((*node, name))
    })
}
