//! Names a context by the frames that set it apart from the others that matter.
//!
//! Every stack ends in `read`, and most share the layers above it. So pick the function that the
//! fewest other contexts pass through, then the one that rules out most of the rest. Contexts
//! that pass through the same functions are told apart by a call site.

use std::sync::Arc;

use ampd_policies::{ContextId, Map};

use super::{ContextView, Snapshot};
use crate::events::Frame;
use crate::support::text;

/// One bit for each context that a label must differ from.
type Rivals = u32;

const SYSTEM_LIBRARIES: [&str; 6] =
    ["libc.so", "libc-", "libpthread", "ld-linux", "ld-musl", "[vdso"];
/// The starts of names in language runtimes, after any `<` and `_`.
const RUNTIME_PREFIXES: [&str; 16] = [
    "std::",
    "core::",
    "alloc::",
    "rustix::",
    "libc_",
    "GI_",
    "IO_",
    "memcpy",
    "memmove",
    "syscall",
    "internal/",
    "runtime.",
    "runtime/",
    "os.",
    "io.",
    "bufio.",
];
const RUNTIME_NAMES: [&str; 16] = [
    "read",
    "readv",
    "pread",
    "pread64",
    "preadv",
    "fread",
    "write",
    "writev",
    "pwrite",
    "pwrite64",
    "fwrite",
    "sendfile",
    "start",
    "start_thread",
    "clone",
    "clone3",
];

/// Labels the contexts of one snapshot.
pub struct Labels<'a> {
    rivals: &'a [Arc<ContextView>],
    by_function: Map<&'a str, Rivals>,
    by_site: Map<(&'a [u8], u64), Rivals>,
}

impl<'a> Labels<'a> {
    pub fn new(snapshot: &'a Snapshot) -> Self {
        let major = snapshot.major_contexts();
        let rivals = &major[..major.len().min(Rivals::BITS as usize)];
        let mut labels = Self { rivals, by_function: Map::default(), by_site: Map::default() };
        for (index, rival) in rivals.iter().enumerate() {
            for frame in rival.stack.frames.iter() {
                *labels.by_site.entry((&frame.module, frame.offset)).or_default() |= 1 << index;
                if let Some(symbol) = &frame.symbol {
                    *labels.by_function.entry(symbol).or_default() |= 1 << index;
                }
            }
        }
        labels
    }

    /// Up to three frames as safe text, callee first: `btreeNext < sqlite3VdbeExec`.
    pub fn of(&self, context: &ContextView) -> String {
        let all: Vec<&Frame> = context.stack.frames.iter().map(Arc::as_ref).collect();
        let own: Vec<&Frame> = all.iter().copied().filter(|frame| !is_runtime(frame)).collect();
        let frames = if own.is_empty() { all } else { own };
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
        let site = |frame: &Frame| {
            Some(self.by_site.get(&(&*frame.module, frame.offset)).copied().unwrap_or(0))
        };
        let site = rarest(&frames, alike, site)
            .filter(|&(_, shared)| picked.is_empty() || shared != alike)
            .map(|(index, _)| index);
        picked.extend(site);
        picked.sort_unstable();
        picked.dedup();
        if let [only] = picked[..] {
            let is_caller = |&index: &usize| {
                frames[index]
                    .symbol
                    .as_ref()
                    .is_some_and(|symbol| Some(symbol) != frames[only].symbol.as_ref())
            };
            picked.extend((only + 1..frames.len()).find(is_caller));
        }
        let name = |&index: &usize| short_name(frames[index], site == Some(index));
        picked.iter().map(name).collect::<Vec<_>>().join(" < ")
    }

    /// Its label, and the line of the program's own source that it comes from, where that is known.
    pub fn with_source(&self, context: &ContextView) -> String {
        let label = text::fit(&self.of(context), 120);
        let frames =
            || context.stack.frames.iter().filter(|it| it.line.is_some() && !is_runtime(it));
        let name = |frame: &Frame| short_name(frame, false);
        let is_named =
            |frame: &Frame| label.split(" < ").any(|part| part.starts_with(&name(frame)));
        let own = || frames().filter(|frame| !is_library(&frame.module));
        let frame = own().find(|it| is_named(it)).or_else(|| own().next());
        let Some(frame) = frame.or_else(|| frames().find(|it| is_named(it))) else { return label };
        let file = text::safe(text::base_name(frame.file.as_deref().unwrap_or_default()));
        let place = format!("{}:{}", text::fit(&file, 60), frame.line.unwrap_or(0));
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

/// Whether a binary is a shared library, by its name.
pub fn is_library(path: &[u8]) -> bool {
    text::base_name(path).split(|&byte| byte == b'.').skip(1).any(|part| part == b"so")
}

/// Whether a frame belongs to the C library or a language's runtime, which every program shares.
fn is_runtime(frame: &Frame) -> bool {
    let module = text::base_name(&frame.module);
    let symbol = frame.symbol.as_deref().unwrap_or_default();
    let bare = symbol.trim_start_matches(['<', '&', '_']);
    SYSTEM_LIBRARIES.iter().any(|library| module.starts_with(library.as_bytes()))
        || RUNTIME_PREFIXES.iter().any(|prefix| bare.starts_with(prefix))
        || RUNTIME_NAMES.contains(&bare)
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
        (None, _) if frame.symbol.is_some() => address(frame),
        (None, _) => String::new(),
    }
}

fn address(frame: &Frame) -> String {
    format!("{}+{:#x}", text::safe(text::base_name(&frame.module)), frame.offset)
}

fn short_name(frame: &Frame, with_site: bool) -> String {
    let Some(symbol) = &frame.symbol else { return address(frame) };
    let name = text::safe(shorten(symbol));
    match frame.line {
        _ if !with_site => name,
        Some(line) => format!("{name}:{line}"),
        None => format!("{name}@{:#x}", frame.offset),
    }
}

/// The last two parts of a C++ or Rust path, without its arguments and type parameters.
fn shorten(symbol: &str) -> String {
    if !symbol.contains("::") {
        return symbol.into();
    }
    // `<Type as Trait>::method` is best known by its type.
    let symbol = match symbol
        .strip_prefix('<')
        .and_then(|rest| Some((rest.split_once(" as ")?.0, rest.rsplit_once(">::")?.1)))
    {
        Some((of, method)) => format!("{of}::{method}"),
        None => symbol.into(),
    };
    let mut depth = 0_u32;
    let mut bare = symbol.clone();
    bare.retain(|character| {
        let was_outside = depth == 0;
        match character {
            '<' | '(' => depth += 1,
            '>' | ')' => depth = depth.saturating_sub(1),
            _ => {}
        }
        was_outside && depth == 0
    });
    let parts: Vec<&str> = bare.split("::").filter(|part| !part.is_empty()).collect();
    if parts.is_empty() { symbol } else { parts[parts.len().saturating_sub(2)..].join("::") }
}

#[cfg(test)]
mod tests {
    use super::shorten;

    #[test]
    fn long_names_keep_their_type_and_function() {
        assert_eq!(shorten("rocksdb::Table<a::B>::Get(int, a::C) const"), "Table::Get const");
        assert_eq!(shorten("<db::scan::Cursor<T> as core::iter::Iterator>::next"), "Cursor::next");
        assert_eq!(shorten("main.(*Index).Lookup"), "main.(*Index).Lookup");
    }
}
