//! Reads a rules file, and names the line of each mistake.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use ampd_policies::advisor::Policy;
use anyhow::{Context, Result, anyhow, ensure};
use globset::{Glob, GlobMatcher};
use serde::Deserialize;
use serde::de::{self, Deserializer, SeqAccess, Visitor};
use toml::Spanned;

use super::cgroups::CgroupPatterns;
use super::paths::{self, PathPatterns};
use super::{ReadaheadRule, Rule};

const MAX_FILE_BYTES: u64 = 256 << 10;
const MAX_RULES: usize = 256;
const MAX_PATTERNS: usize = 1024;
const MAX_PATTERN_BYTES: usize = 1024;
const MAX_BRACES: usize = 32;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    rule: Vec<Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    command: Key,
    cgroup: Key,
    container: Key,
    pod: Key,
    namespace: Key,
    path: Key,
    symbol: Key,
    policy: Option<Text>,
    readahead: Option<Text>,
    prefetch: Option<Text>,
}

type Text = Spanned<String>;
type Key = Option<Spanned<Patterns>>;
type Parsed<T> = Result<T, Mistake>;

enum Patterns {
    One(String),
    List(Vec<Text>),
}

// serde's untagged enums would lose the spans.
impl<'de> Deserialize<'de> for Patterns {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(PatternsVisitor)
    }
}

struct PatternsVisitor;

impl<'de> Visitor<'de> for PatternsVisitor {
    type Value = Patterns;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string or a list of strings")
    }

    fn visit_str<E: de::Error>(self, pattern: &str) -> Result<Patterns, E> {
        Ok(Patterns::One(pattern.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Patterns, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(Patterns::List)
    }
}

struct Mistake {
    offset: usize,
    cause: String,
}

impl Mistake {
    fn at<T>(value: &Spanned<T>, cause: impl Into<String>) -> Self {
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
    let origin = |offset: usize| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{name}, line {line}")
    };
    let outcome = match unreadable {
        Some(offset) => Err(Mistake { offset, cause: "not UTF-8 text; save it as UTF-8".into() }),
        None => rules(&text, origin),
    };
    outcome.map_err(|Mistake { offset, cause }| {
        anyhow!("{}: {}", origin(offset), cause.replace(char::is_control, " "))
    })
}

fn rules(text: &str, origin: impl Fn(usize) -> String) -> Parsed<Vec<Rule>> {
    let document: Document = toml::from_str(text).map_err(|error| Mistake {
        offset: error.span().map_or(0, |span| span.start),
        cause: match error.message() {
            "invalid type: map, expected a sequence" => "start each rule with [[rule]]".into(),
            message => message.replace(" field ", " key "),
        },
    })?;
    if let Some(entry) = document.rule.get(MAX_RULES) {
        let cause = format!("more than {MAX_RULES} rules; merge some with lists of patterns");
        return Err(Mistake::at(entry, cause));
    }
    let keys = document.rule.iter().map(Spanned::get_ref).flat_map(|it| {
        [&it.command, &it.cgroup, &it.container, &it.pod, &it.namespace, &it.path, &it.symbol]
    });
    if let Some(pattern) = keys.flatten().flat_map(patterns).nth(MAX_PATTERNS) {
        let cause = format!("more than {MAX_PATTERNS} patterns; merge some with wildcards");
        return Err(Mistake::at(&pattern, cause));
    }
    document.rule.iter().map(|entry| rule(entry, origin(entry.span().start))).collect()
}

fn rule(whole: &Spanned<Entry>, origin: String) -> Parsed<Rule> {
    let entry = whole.get_ref();
    if entry.policy.is_none() && entry.readahead.is_none() && entry.prefetch.is_none() {
        return Err(Mistake::at(whole, "missing key `policy`, `readahead` or `prefetch`"));
    }
    Ok(Rule {
        origin,
        command: each(&entry.command, command_pattern)?,
        path: path_patterns(&entry.path)?,
        cgroup: CgroupPatterns {
            cgroup: each(&entry.cgroup, cgroup_pattern)?,
            container: each(&entry.container, name_pattern)?,
            pod: each(&entry.pod, name_pattern)?,
            namespace: each(&entry.namespace, name_pattern)?,
        },
        symbol: each(&entry.symbol, name_pattern)?,
        pin: entry.policy.as_ref().map(policy).transpose()?,
        readahead: entry.readahead.as_ref().map(readahead).transpose()?,
        forbids_prefetch: entry.prefetch.as_ref().map(prefetch).transpose()?.is_some(),
        best_match: Default::default(),
    })
}

fn patterns(key: &Spanned<Patterns>) -> Vec<Text> {
    match key.get_ref() {
        Patterns::One(pattern) => vec![Spanned::new(key.span(), pattern.clone())],
        Patterns::List(patterns) => patterns.clone(),
    }
}

fn each<T>(key: &Key, read: fn(&Text) -> Parsed<T>) -> Parsed<Option<Vec<T>>> {
    let Some(key) = key else { return Ok(None) };
    match &patterns(key)[..] {
        [] => Err(Mistake::at(key, "the list is empty; leave the key out to match all")),
        patterns => patterns.iter().map(read).collect::<Parsed<_>>().map(Some),
    }
}

fn policy(name: &Text) -> Parsed<Policy> {
    match name.get_ref().trim().to_ascii_lowercase().as_str() {
        "mru" => Ok(Policy::Mru),
        "lfu" => Ok(Policy::Lfu),
        "drop-first" => Ok(Policy::DropFirst),
        "none" => Ok(Policy::None),
        other => {
            let cause = format!("unknown policy {other:?}; use mru, lfu, drop-first or none");
            Err(Mistake::at(name, cause))
        }
    }
}

fn readahead(name: &Text) -> Parsed<ReadaheadRule> {
    match name.get_ref().trim().to_ascii_lowercase().as_str() {
        "off" => Ok(ReadaheadRule::Off),
        "keep" => Ok(ReadaheadRule::Keep),
        other => Err(Mistake::at(name, format!("unknown readahead {other:?}; use off or keep"))),
    }
}

fn prefetch(name: &Text) -> Parsed<()> {
    match name.get_ref().trim().to_ascii_lowercase().as_str() {
        "off" => Ok(()),
        other => Err(Mistake::at(
            name,
            format!("unknown prefetch {other:?}; use off, or leave the key out"),
        )),
    }
}

fn command_pattern(pattern: &Text) -> Parsed<GlobMatcher> {
    if pattern.get_ref().trim().starts_with('/') {
        return Err(Mistake::at(pattern, "a command is matched by name; leave out its directory"));
    }
    name_pattern(pattern)
}

fn cgroup_pattern(pattern: &Text) -> Parsed<GlobMatcher> {
    let text = pattern.get_ref().trim();
    if text.starts_with("/sys/fs/cgroup")
        || (text.contains('/') && !text.starts_with(['/', '*', '{']))
    {
        return Err(Mistake::at(
            pattern,
            "give a cgroup's name, or its path as reports show it, such as /system.slice",
        ));
    }
    let without_slash = text.strip_suffix('/').filter(|it| !it.is_empty()).unwrap_or(text);
    name_pattern(&Spanned::new(pattern.span(), without_slash.into()))
}

fn name_pattern(pattern: &Text) -> Parsed<GlobMatcher> {
    Ok(glob(pattern)?.compile_matcher())
}

fn path_patterns(key: &Key) -> Parsed<Option<PathPatterns>> {
    let Some((key, globs)) = key.as_ref().zip(each(key, path_pattern)?) else { return Ok(None) };
    let patterns = PathPatterns::new(globs.iter().map(Glob::glob));
    patterns.map(Some).map_err(|error| Mistake::at(key, format!("bad pattern: {}", error.kind())))
}

fn path_pattern(pattern: &Text) -> Parsed<Glob> {
    let text = pattern.get_ref().trim();
    if paths::is_name(text) || text.starts_with(['/', '{']) || text.starts_with("**") {
        glob(pattern)
    } else {
        Err(Mistake::at(pattern, "a relative path would never match; start it with / or **/"))
    }
}

fn glob(pattern: &Text) -> Parsed<Glob> {
    let text = pattern.get_ref().trim();
    if text.is_empty() {
        return Err(Mistake::at(pattern, "the pattern is empty; leave the key out to match all"));
    }
    // globset panics on a pattern that is too large or too deeply nested for its regex engine.
    if text.len() > MAX_PATTERN_BYTES || text.matches('{').count() > MAX_BRACES {
        let limits = format!("{MAX_PATTERN_BYTES} bytes and {MAX_BRACES} pairs of braces");
        return Err(Mistake::at(pattern, format!("a pattern may have {limits}; split the rule")));
    }
    Glob::new(text)
        .map_err(|error| Mistake::at(pattern, format!("bad pattern {text:?}: {}", error.kind())))
}
