//! V8's names, such as `JS:*scan /srv/table.js:12:3`: a kind, a tier, a function and its place.

use crate::events::{Frame, Language, identity_of};
use crate::stacks::symbols::{generated_frame, shortened};
use crate::stacks::unwind::place::Place;
use crate::support::text::base_name;

const FUNCTIONS: [&str; 6] =
    ["JS", "LazyCompile", "Function", "InterpretedFunction", "Eval", "Script"];
const MACHINERY: [&str; 5] = ["Builtin", "BytecodeHandler", "Stub", "Handler", "RegExp"];

pub fn place(name: &str) -> Option<Place> {
    let (kind, rest) = name.split_once(':')?;
    if MACHINERY.contains(&kind) {
        return Some(Place::named(generated_frame(Some(name), 0), None));
    }
    let rest =
        FUNCTIONS.contains(&kind).then_some(rest)?.trim_start_matches(['~', '^', '+', '*', '\'']);
    // A name can have spaces, as in `get size`, and so can a path.
    let split = [" /", " file:", " node:"].iter().filter_map(|start| rest.find(start)).min();
    let (function, source) = rest.split_at(split.or(rest.rfind(' ')).unwrap_or(rest.len()));
    let (mut file, mut line) = (source.trim_start(), None);
    while let Some((before, Ok(number))) =
        file.rsplit_once(':').map(|(it, last)| (it, last.parse()))
    {
        (file, line) = (before, Some(number));
    }
    let function = if function.is_empty() { "<anonymous>" } else { function };
    let identity =
        [function.as_bytes(), base_name(file.as_bytes()), &line.unwrap_or(0u32).to_le_bytes()]
            .concat();
    let frame =
        Frame::of(Language::Javascript, shortened(function), Some(file.as_bytes().into()), line);
    // Node's own functions come and go as they are inlined.
    Some(Place::named(frame, (!file.starts_with("node:")).then(|| identity_of(&identity))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_tier_of_a_function_is_one_frame() {
        let names = [
            "LazyCompile:~get size /a b/t.js:12",
            "JS:^get size /a b/t.js:12:3",
            "JS:*'get size /a b/t.js:12:3",
        ];
        let places = names.map(|name| place(name).unwrap());
        for found in &places {
            let frame = found.frame().unwrap();
            assert_eq!(frame.symbol.as_deref(), Some("get size"));
            assert_eq!((frame.file.as_deref(), frame.line), (Some(&b"/a b/t.js"[..]), Some(12)));
            assert_eq!(found.identity, places[0].identity);
        }
        assert_eq!(place("JS:~readSync node:fs:708:18").unwrap().identity, None);
        assert!(place("std::sort").is_none());
    }
}
