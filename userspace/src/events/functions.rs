//! A function's name as its author wrote it, without what a compiler or a runtime has added.

use ampd_ebpf::mix;
use itertools::Itertools;

use super::stacks::{Frame, Language};

/// What compilers put after a dot in the names of a function's copies, parts and closures.
#[rustfmt::skip]
const SUFFIXES: &[&str] = &[
    "", "constprop", "isra", "part", "cold", "lto_priv", "llvm", "localalias", "__uniq", "specialized", "abi",
    "func", "gowrap", "deferwrap",
];
/// What stands between a caller and its callee in these packages changes as the JVM warms up.
const JAVA_PLUMBING: [&str; 2] = ["java.lang.invoke.", "jdk.internal.reflect."];

impl Frame {
    /// The same in every run and build. None if it has no name, or comes and goes as its runtime warms up.
    pub fn lasting_name(&self) -> Option<String> {
        let symbol = self.symbol.as_deref()?;
        match self.language() {
            Language::Native if symbol.contains("::") || symbol.ends_with([')', ']']) => {
                Some(path_of(symbol))
            }
            Language::Native => Some(without_suffixes(&without_groups(symbol, &['[']))),
            Language::Java => self.java_name(symbol),
            Language::Javascript
                if self.file.as_ref().is_some_and(|it| it.starts_with(b"node:")) =>
            {
                None
            }
            _ => Some(symbol.into()),
        }
    }

    /// Its function with its class or type, but no more.
    pub fn short_name(&self) -> Option<String> {
        let name = self.lasting_name().or_else(|| self.symbol.as_deref().map(String::from))?;
        let after = |separator: &str, count| {
            name.rmatch_indices(separator)
                .nth(count)
                .map(|(at, _)| name[at + separator.len()..].to_owned())
        };
        let short = match self.language() {
            Language::Native => after("::", 1).or_else(|| after("/", 0)),
            Language::Java => after(".", 1),
            _ => None,
        };
        short.or(Some(name))
    }

    fn java_name(&self, symbol: &str) -> Option<String> {
        (!JAVA_PLUMBING.iter().any(|package| symbol.starts_with(package))).then_some(())?;
        let (class, method) = symbol.rsplit_once('.').unwrap_or(("", symbol));
        let method =
            method.strip_prefix("lambda$").and_then(|it| it.split('$').next()).unwrap_or(method);
        // A class that is made at run time has no source, and a name with a number that varies.
        let has_source = self.file.as_ref().is_some_and(|file| !file.starts_with(b"<"));
        Some(format!("{}.{method}", if has_source || !class.contains('$') { class } else { "$" }))
    }
}

/// A hash of names that is the same in every run.
pub fn identity_of(name: &[u8]) -> u64 {
    name.iter().fold(name.len() as u64, |hash, &byte| mix(hash, byte.into()))
}

/// A C++ or Rust name without its arguments, type parameters, return type and closures.
fn path_of(symbol: &str) -> String {
    // `<Type as Trait>::method` is best known by its type.
    let of_type = symbol.strip_prefix('<').and_then(|rest| {
        let (of, method) = rest.rsplit_once(">::")?;
        Some(format!("{}::{method}", of.split(" as ").next()?.trim_start_matches('&')))
    });
    let bare = without_groups(of_type.as_deref().unwrap_or(symbol), &['<', '(', '{', '[']);
    let bare = bare.replace(" const::", "::");
    let word = bare.split(' ').rfind(|word| !matches!(*word, "" | "const" | "&" | "&&"));
    let parts = word.unwrap_or_default().split("::");
    let path =
        parts.filter(|part| !matches!(*part, "" | "operator") && !part.starts_with('$')).join("::");
    if path.is_empty() { symbol.into() } else { without_suffixes(&path) }
}

/// Leaves out what lies in brackets that open with one of `openers`.
fn without_groups(symbol: &str, openers: &[char]) -> String {
    let mut depth = 0_u32;
    let is_outside = |character: &char| {
        let was_outside = depth == 0;
        match character {
            '<' | '(' | '{' | '[' if depth > 0 || openers.contains(character) => depth += 1,
            '>' | ')' | '}' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        was_outside && depth == 0
    };
    symbol.chars().filter(is_outside).collect()
}

fn without_suffixes(name: &str) -> String {
    let mut name = name.strip_suffix("-fm").unwrap_or(name);
    name = name.split("-range").next().unwrap_or(name);
    while let Some((start, last)) = name.rsplit_once('.')
        && SUFFIXES.contains(&last.trim_end_matches(|it: char| it.is_ascii_digit()))
        // A Go function follows its package's name, whatever it is called.
        && !start.is_empty() && start != "main"
    {
        name = start;
    }
    name.into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_name_has_only_what_the_author_wrote() {
        for (symbol, short) in [
            ("rocksdb::Table<a::B>::Get(int, a::C) const", "Table::Get"),
            ("<db::scan::Cursor<T> as core::iter::Iterator>::next", "Cursor::next"),
            ("db::Store::load::{{closure}}::{{closure}}", "Store::load"),
            (
                "int db::Store::load<int>(int) const::{lambda()#1}::operator()() const [clone .cold]",
                "Store::load",
            ),
            ("(anonymous namespace)::flush(int) [clone .lto_priv.0]", "flush"),
            ("page_swap.constprop.0.isra.0", "page_swap"),
            ("main.(*Index).Lookup", "main.(*Index).Lookup"),
            (
                "example.org/db/chunks.(*Reader[go.shape.*a/b.C]).Chunk.func1.2",
                "chunks.(*Reader).Chunk",
            ),
        ] {
            let frame = Frame { symbol: Some(symbol.into()), ..Frame::default() };
            assert_eq!(frame.short_name().unwrap(), short);
        }
    }

    #[test]
    fn the_numbers_that_java_gives_do_not_last() {
        let name = |symbol: &str, file: Option<&[u8]>| {
            Frame::of(Language::Java, symbol.into(), file.map(Into::into), None).lasting_name()
        };
        assert_eq!(name("jdk.proxy1.$Proxy0.run", None), name("jdk.proxy2.$Proxy7.run", None));
        assert_eq!(name("a.App$Part.lambda$main$3", Some(b"App.java")).unwrap(), "a.App$Part.main");
    }

    #[test]
    fn any_symbol_has_a_name() {
        let pieces =
            ["<", ">", "::", "(", ")", " as ", ".", "é", "[", "]", "$", "/", " ", "lambda$", "a"];
        let mut rng = fastrand::Rng::with_seed(1);
        for language in [Language::Native, Language::Java].repeat(5000) {
            let symbol =
                String::from_iter((0..rng.usize(1..9)).map(|_| pieces[rng.usize(..pieces.len())]));
            assert!(Frame::of(language, symbol.into(), None, None).short_name().is_some());
        }
    }
}
