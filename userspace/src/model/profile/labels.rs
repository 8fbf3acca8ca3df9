//! Names a context by the frames that set it apart from the others that matter.
//!
//! Every stack ends in `read`, and most share the layers above it. So pick the function that the
//! fewest other contexts pass through, then the one that rules out most of the rest. Contexts
//! that pass through the same functions are told apart by a call site.

use std::sync::Arc;

use ampd_policies::{ContextId, Map};
use itertools::Itertools;

use super::{ContextView, Snapshot};
use crate::events::{Author, Frame, Language, is_library};
use crate::support::text;

const NEAR_FRAMES: usize = 3;

/// One bit for each context that a label must differ from.
type Rivals = u32;
/// A call site: an offset in a binary, or a line of a managed function.
type Site<'a> = (&'a [u8], u64);

fn site_of(frame: &Frame) -> Site<'_> {
    match (frame.language(), &frame.symbol) {
        (Language::Native, _) | (_, None) => (&frame.module, frame.offset),
        (_, Some(symbol)) => (symbol.as_bytes(), frame.line.unwrap_or(0).into()),
    }
}

/// Labels the contexts of one snapshot.
pub struct Labels<'a> {
    rivals: &'a [Arc<ContextView>],
    by_function: Map<&'a str, Rivals>,
    by_site: Map<Site<'a>, Rivals>,
}

impl<'a> Labels<'a> {
    pub fn new(snapshot: &'a Snapshot) -> Self {
        let major = snapshot.by_stack().major_contexts();
        let rivals = &major[..major.len().min(Rivals::BITS as usize)];
        let mut labels = Self { rivals, by_function: Map::default(), by_site: Map::default() };
        for (index, rival) in rivals.iter().enumerate() {
            for frame in rival.stack.frames.iter() {
                *labels.by_site.entry(site_of(frame)).or_default() |= 1 << index;
                if let Some(symbol) = &frame.symbol {
                    *labels.by_function.entry(symbol).or_default() |= 1 << index;
                }
            }
        }
        labels
    }

    /// Up to three frames as safe text, callee first: `btreeNext < sqlite3VdbeExec`.
    pub fn of(&self, context: &ContextView) -> String {
        if let Some((name, _)) = &context.group {
            return name.to_string();
        }
        let mark = if context.stack.has_inferred_caller() { " (inferred)" } else { "" };
        self.frames_of(context) + mark
    }

    fn frames_of(&self, context: &ContextView) -> String {
        let frames = Vec::from_iter(context.stack.most_telling());
        if frames.is_empty() {
            return format!("[no stack] {}", text::safe(&context.command)).trim_end().into();
        }

        let mut alike = self.rivals_of(context.id);
        let mut picked = Vec::new();
        let function = |frame: &Frame| {
            Some(self.by_function.get(frame.symbol.as_deref()?).copied().unwrap_or(0))
        };
        while picked.len() < 2
            && let Some((index, shared)) = rarest(&frames, alike, function)
            && (picked.is_empty() || shared != alike)
        {
            picked.push(index);
            alike = shared;
        }
        let site = |frame: &Frame| Some(self.by_site.get(&site_of(frame)).copied().unwrap_or(0));
        let site = rarest(&frames, alike, site)
            .filter(|&(_, shared)| picked.is_empty() || shared != alike)
            .map(|(index, _)| index);
        picked.extend(site);
        // A function's closures and copies have its name. The one with the call site stands for all.
        let name = |&index: &usize| frames[index].short_name();
        let mut picked = Vec::from_iter(picked.into_iter().rev().unique_by(name).sorted_unstable());
        if let [only] = picked[..] {
            picked.extend(companion(&frames, only));
            picked.sort_unstable();
        }
        let name = |&index: &usize| short_name(frames[index], site == Some(index));
        picked.iter().map(name).join(" < ")
    }

    /// Its label, and the line of the program's own source that it comes from, where that is known.
    pub fn with_source(&self, context: &ContextView) -> String {
        let label = text::fit(&self.frames_of(context), 120);
        let telling = Vec::from_iter(context.stack.most_telling());
        let frames =
            || telling.iter().filter(|it| it.line.is_some() && it.author() != Author::Runtime);
        let name = |frame: &Frame| short_name(frame, false);
        let is_named =
            |frame: &Frame| label.split(" < ").any(|part| part.starts_with(&name(frame)));
        let own = || frames().filter(|frame| !is_library(&frame.module));
        let frame = own().find(|it| is_named(it)).or_else(|| own().next());
        let Some(frame) = frame.or_else(|| frames().find(|it| is_named(it))) else {
            return text::fit(&self.of(context), 120);
        };
        let file = text::safe(text::base_name(frame.file.as_deref().unwrap_or_default()));
        let mark = if context.stack.has_inferred_caller() { ", inferred" } else { "" };
        let place = format!("{}:{}{mark}", text::fit(&file, 60), frame.line.unwrap_or(0));
        match label.starts_with(&name(frame)) {
            true => format!("{label} ({place})"),
            false => format!("{label} ({} at {place})", text::fit(&name(frame), 60)),
        }
    }

    fn rivals_of(&self, id: ContextId) -> Rivals {
        let others = self.rivals.iter().enumerate().filter(|(_, rival)| rival.id != id);
        others.map(|(index, _)| 1 << index).sum()
    }
}

/// The frame to show with one that stands alone: its caller, or what it leads to if that is far off.
fn companion(frames: &[&Frame], only: usize) -> Option<usize> {
    // One method of a native class often calls the next, which adds nothing.
    let owner = |&index: &usize| {
        let name = frames[index].short_name()?;
        let class = name.rsplit_once("::").or(name.rsplit_once(").")).map(|it| it.0.to_owned());
        Some(class.unwrap_or(name))
    };
    let own = owner(&only);
    let is_other = |index: &usize| owner(index).is_some_and(|it| Some(it) != own);
    let mut callers = only + 1..frames.len();
    let innermost = (0..only.saturating_sub(NEAR_FRAMES)).find(is_other);
    innermost
        .or_else(|| callers.clone().find(is_other))
        .or_else(|| callers.find(|&it| frames[it].module != frames[only].module))
}

/// The frame that the fewest of `alike` share, and those that do share it. Among equals, one with a
/// symbol wins, and then the innermost.
fn rarest(
    frames: &[&Frame],
    alike: Rivals,
    sharers: impl Fn(&Frame) -> Option<Rivals>,
) -> Option<(usize, Rivals)> {
    let shared = |(index, frame): (usize, &&Frame)| Some((index, sharers(frame)? & alike));
    let rarity =
        |&(index, shared): &(usize, Rivals)| (shared.count_ones(), frames[index].symbol.is_none());
    frames.iter().enumerate().filter_map(shared).min_by_key(rarity)
}

/// A frame's function, or its binary and offset if it has no symbol, as safe text.
pub fn frame_name(frame: &Frame) -> String {
    frame.symbol.as_deref().map_or_else(|| address(frame), text::safe)
}

/// A frame's source line, or else its binary and offset unless its name has them, as safe text.
pub fn frame_source(frame: &Frame) -> String {
    match (&frame.file, frame.line) {
        (Some(file), Some(line)) => format!("{}:{line}", text::safe(file)),
        (Some(file), None) => text::safe(file),
        (None, _) if frame.symbol.is_some() && frame.language() == Language::Native => {
            address(frame)
        }
        (None, _) => String::new(),
    }
}

fn address(frame: &Frame) -> String {
    format!("{}+{:#x}", text::safe(text::base_name(&frame.module)), frame.offset)
}

fn short_name(frame: &Frame, with_site: bool) -> String {
    let Some(name) = frame.short_name().map(text::safe) else { return address(frame) };
    match frame.line {
        _ if !with_site => name,
        Some(line) => format!("{name}:{line}"),
        None if frame.language() != Language::Native => name,
        None => format!("{name}@{:#x}", frame.offset),
    }
}
