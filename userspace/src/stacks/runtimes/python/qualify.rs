//! Qualified names for 3.10, whose code objects lack them: the source shows what encloses a `def`.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use crate::events::Frame;
use crate::os::tracee::View;
use crate::stacks::symbols::shortened;
use crate::stacks::unwind::place::Completion;

const MAX_SOURCE_BYTES: u64 = 1 << 20;

pub fn completion(first_line: u32) -> Completion {
    let qualified = OnceLock::new();
    Arc::new(move |view, frame| {
        let name = qualified.get_or_init(|| from_file(view, frame, first_line));
        frame.symbol = name.clone().or(frame.symbol.take());
    })
}

fn from_file(view: &View, frame: &Frame, first_line: u32) -> Option<Arc<str>> {
    let file = view.open(OsStr::from_bytes(frame.file.as_deref()?)).ok()?;
    let mut source = Vec::new();
    file.take(MAX_SOURCE_BYTES).read_to_end(&mut source).ok()?;
    let name = qualified(&String::from_utf8_lossy(&source), first_line, frame.symbol.as_deref()?)?;
    Some(shortened(&name))
}

/// None unless the source still defines `name` there.
fn qualified(source: &str, first_line: u32, name: &str) -> Option<String> {
    let lines = Vec::from_iter(source.lines());
    let (above, rest) = lines.split_at_checked((first_line as usize).checked_sub(1)?)?;
    let indent = |line: &str| line.len() - line.trim_start().len();
    let is_decorated = rest.first()?.trim_start().starts_with('@');
    let own =
        rest.iter().take(if is_decorated { 32 } else { 1 }).find_map(|line| defined_by(line))?;
    (own.0 == name).then_some(())?;
    let (mut qualified, mut depth) = (name.to_owned(), indent(rest[0]));
    for line in above.iter().rev().filter(|line| !line.trim_start().starts_with(['#', ')'])) {
        let scope = defined_by(line);
        if indent(line) < depth && (scope.is_some() || line.trim_end().ends_with(':')) {
            depth = indent(line);
            let (name, joint) = scope.unwrap_or_default();
            qualified = format!("{name}{joint}{qualified}");
        }
    }
    Some(qualified)
}

/// The class or function that a line defines, and what joins its name to those inside it.
fn defined_by(line: &str) -> Option<(&str, &'static str)> {
    let line = line.trim_start().trim_start_matches("async ");
    let (rest, joint) = match line.split_once(' ')? {
        ("class", rest) => (rest, "."),
        ("def", rest) => (rest, ".<locals>."),
        _ => return None,
    };
    Some((rest.split_once(['(', ':'])?.0.trim(), joint))
}

#[cfg(test)]
mod tests {
    use super::qualified;

    #[test]
    fn a_name_takes_its_classes_and_functions_unless_the_source_has_changed() {
        let source = "class Table(Base):\n    @cached\n    async def scan(\n        self,\n    ):\n        if x:\n            def row(): pass\nif y:\n    def free(): pass\n";
        assert_eq!(qualified(source, 2, "scan").as_deref(), Some("Table.scan"));
        assert_eq!(qualified(source, 7, "row").as_deref(), Some("Table.scan.<locals>.row"));
        assert_eq!(qualified(source, 9, "free").as_deref(), Some("free"));
        assert_eq!([7, 0, 99].map(|line| qualified(source, line, "scan")), [None, None, None]);
    }
}
