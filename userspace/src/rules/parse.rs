//! Reads a rules file, and names the line of each mistake.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use ampd_policies::advisor::Pin;
use anyhow::{Context, Result, anyhow, ensure};
use globset::{GlobBuilder, GlobMatcher};
use serde::Deserialize;
use toml::Spanned;

use super::Rule;

const MAX_FILE_BYTES: u64 = 256 << 10;
const MAX_RULES: usize = 256;
const MAX_PATTERN_BYTES: usize = 1024;
const MAX_BRACES: usize = 32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    rule: Vec<Entry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    command: Option<Spanned<String>>,
    path: Option<Spanned<String>>,
    symbol: Option<Spanned<String>>,
    policy: Spanned<String>,
}

struct Mistake {
    offset: usize,
    cause: String,
}

impl Mistake {
    fn at(value: &Spanned<String>, cause: impl Into<String>) -> Self {
        Self { offset: value.span().start, cause: cause.into() }
    }
}

pub fn file(path: &Path) -> Result<Vec<Rule>> {
    let name = path.to_string_lossy().escape_debug().to_string();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the rules file {name}"))?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "{name}: a rules file may have at most {} KiB; check that this is the right file",
        MAX_FILE_BYTES >> 10
    );
    // A byte-order mark overrides UTF-8.
    let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let unreadable = text.find(|c| c == '\0' || (is_malformed && c == char::REPLACEMENT_CHARACTER));
    let outcome = match unreadable {
        Some(offset) => Err(Mistake { offset, cause: "not UTF-8 text; save it as UTF-8".into() }),
        None => rules(&text),
    };
    outcome.map_err(|Mistake { offset, cause }| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        anyhow!("{name}, line {line}: {}", cause.replace(char::is_control, " "))
    })
}

fn rules(text: &str) -> Result<Vec<Rule>, Mistake> {
    let document: Document = toml::from_str(text).map_err(|error| Mistake {
        offset: error.span().map_or(0, |span| span.start),
        cause: match error.message() {
            "invalid type: map, expected a sequence" => "start each rule with [[rule]]".into(),
            message => message.replace(" field ", " key "),
        },
    })?;
    if let Some(entry) = document.rule.get(MAX_RULES) {
        let cause = format!("more than {MAX_RULES} rules; merge some with {{a,b}} patterns");
        return Err(Mistake::at(&entry.policy, cause));
    }
    document.rule.iter().map(rule).collect()
}

fn rule(entry: &Entry) -> Result<Rule, Mistake> {
    Ok(Rule {
        command: entry.command.as_ref().map(command_pattern).transpose()?,
        path: entry.path.as_ref().map(path_pattern).transpose()?,
        symbol: entry.symbol.as_ref().map(|symbol| compile(symbol, "", false)).transpose()?,
        pin: policy(&entry.policy)?,
    })
}

fn policy(name: &Spanned<String>) -> Result<Pin, Mistake> {
    match name.get_ref().trim().to_ascii_lowercase().as_str() {
        "mru" => Ok(Pin::Mru),
        "lfu" => Ok(Pin::Lfu),
        "drop-first" => Ok(Pin::DropFirst),
        "none" => Ok(Pin::Exclude),
        other => {
            let cause = format!("unknown policy {other:?}; use mru, lfu, drop-first or none");
            Err(Mistake::at(name, cause))
        }
    }
}

fn command_pattern(pattern: &Spanned<String>) -> Result<GlobMatcher, Mistake> {
    if pattern.get_ref().trim().starts_with('/') {
        return Err(Mistake::at(pattern, "a command is matched by name; leave out its directory"));
    }
    compile(pattern, "", false)
}

fn path_pattern(pattern: &Spanned<String>) -> Result<GlobMatcher, Mistake> {
    let text = pattern.get_ref().trim();
    if text.ends_with('/') {
        Err(Mistake::at(pattern, "a path must match files; for a whole directory, end it with /**"))
    } else if !text.contains('/') {
        compile(pattern, "**/", true)
    } else if text.starts_with(['/', '{']) || text.starts_with("**") {
        compile(pattern, "", true)
    } else {
        Err(Mistake::at(pattern, "a relative path would never match; start it with / or **/"))
    }
}

fn compile(pattern: &Spanned<String>, prefix: &str, is_path: bool) -> Result<GlobMatcher, Mistake> {
    let text = pattern.get_ref().trim();
    if text.is_empty() {
        return Err(Mistake::at(pattern, "the pattern is empty; leave the key out to match all"));
    }
    // globset panics on a pattern that is too large or too deeply nested for its regex engine.
    if text.len() > MAX_PATTERN_BYTES || text.matches('{').count() > MAX_BRACES {
        let limits = format!("{MAX_PATTERN_BYTES} bytes and {MAX_BRACES} pairs of braces");
        return Err(Mistake::at(pattern, format!("a pattern may have {limits}; split the rule")));
    }
    match GlobBuilder::new(&format!("{prefix}{text}")).literal_separator(is_path).build() {
        Ok(glob) => Ok(glob.compile_matcher()),
        Err(error) => Err(Mistake::at(pattern, format!("bad pattern {text:?}: {}", error.kind()))),
    }
}
