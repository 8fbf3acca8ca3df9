//! ampd's JSON report, as a script would read it.

use std::fmt;
use std::path::Path;

use anyhow::Context as _;
use serde::Deserialize;
use serde_json::Value;

use crate::Result;

/// A report. Its `Display` is a digest for the message of a failed assertion.
#[derive(Debug, Deserialize)]
pub struct Report {
    /// The version of the format.
    pub schema: u32,
    /// Bytes in each page that the report counts.
    pub page_size: u64,
    /// Sums over the whole capture.
    pub totals: Totals,
    /// The processes that made references.
    pub processes: Vec<Process>,
    /// The program contexts.
    pub contexts: Vec<Context>,
    /// The whole document, for fields that are not listed here.
    #[serde(skip)]
    pub json: Value,
}

/// Sums over the whole capture.
#[derive(Debug, Deserialize)]
#[expect(missing_docs, reason = "the report's schema describes each field")]
pub struct Totals {
    pub references: u64,
    pub pages_read: u64,
    pub events_lost: u64,
}

/// A process, with DEAR's verdict.
#[derive(Debug, Deserialize)]
#[expect(missing_docs, reason = "the report's schema describes each field")]
pub struct Process {
    pub pid: u32,
    pub command: String,
    pub pattern: String,
}

/// A program context, with AMP's verdict.
#[derive(Debug, Deserialize)]
#[expect(missing_docs, reason = "the report's schema describes each field")]
pub struct Context {
    pub id: String,
    /// Both are empty in an older ampd's report.
    #[serde(default)]
    pub key: String,
    #[serde(default)]
    pub label: String,
    pub pattern: String,
    pub recency: Option<f64>,
    pub references: u64,
    pub distinct_pages: u64,
    pub pages_read: u64,
    pub stack_complete: bool,
    pub stack: Vec<Frame>,
    pub files: Vec<FileUse>,
    pub advice: Advice,
}

/// A frame of a stack.
#[derive(Debug, Deserialize)]
#[expect(missing_docs, reason = "the report's schema describes each field")]
pub struct Frame {
    pub module: String,
    pub offset: u64,
    pub symbol: Option<String>,
    /// Empty in an older ampd's report.
    #[serde(default)]
    pub language: String,
    pub file: Option<String>,
    pub line: Option<u32>,
}

/// A context's use of one file.
#[derive(Debug, Deserialize)]
#[expect(missing_docs, reason = "the report's schema describes each field")]
pub struct FileUse {
    pub path: String,
    pub references: u64,
}

/// The advice that a context had.
#[derive(Debug, Deserialize)]
#[expect(missing_docs, reason = "the report's schema describes each field")]
pub struct Advice {
    pub pages_dropped: u64,
    pub pages_prefetched: u64,
    /// The other fields.
    #[serde(flatten)]
    pub rest: Value,
}

impl Report {
    /// Reads a report from a file.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("no report at {path:?}"))?;
        let json: Value = serde_json::from_slice(&bytes).context("the report is not JSON")?;
        let report = Self::deserialize(&json).context("the report has the wrong shape")?;
        Ok(Self { json, ..report })
    }

    /// The row of the cgroup whose path or name ends in `name`. Panics if there is none.
    #[track_caller]
    pub fn cgroup(&self, name: &str) -> &Value {
        let is_it = |row: &&Value| {
            ["path", "name"]
                .iter()
                .any(|key| row[key].as_str().is_some_and(|it| it.ends_with(name)))
        };
        let Some(row) = self.json["cgroups"].as_array().into_iter().flatten().find(is_it) else {
            panic!("no cgroup {name}: {:#}", self.json["cgroups"])
        };
        row
    }

    /// The contexts that used a file or directory called `name`, the busiest first.
    pub fn on(&self, name: &str) -> Vec<&Context> {
        let mut contexts: Vec<_> = self.contexts.iter().filter(|it| it.uses(name)).collect();
        contexts.sort_by_key(|context| std::cmp::Reverse(context.references));
        contexts
    }

    /// The first of [`Self::on`]. Panics if there is none.
    #[track_caller]
    pub fn busiest_on(&self, name: &str) -> &Context {
        let Some(context) = self.on(name).into_iter().next() else {
            panic!("no context used {name}:\n{self}")
        };
        context
    }

    /// The busiest context with `symbol` in the name of a frame. Panics if there is none.
    #[track_caller]
    pub fn through(&self, symbol: &str) -> &Context {
        let contexts = self.contexts.iter().filter(|context| context.calls(symbol));
        let Some(context) = contexts.max_by_key(|context| context.references) else {
            panic!("no context goes through {symbol}:\n{self}")
        };
        context
    }

    /// A count summed over all contexts.
    pub fn sum(&self, count: impl Fn(&Context) -> u64) -> u64 {
        self.contexts.iter().map(count).sum()
    }

    /// The pages that advice dropped.
    pub fn pages_dropped(&self) -> u64 {
        self.sum(|context| context.advice.pages_dropped)
    }

    /// The references to files called `name`, or under a directory of that name.
    pub fn references_to(&self, name: &str) -> u64 {
        let files = self.contexts.iter().flat_map(|context| &context.files);
        files.filter(|file| file.is_called(name)).map(|file| file.references).sum()
    }

    /// Whether one of the report's notes has `words` in it.
    pub fn notes(&self, words: &str) -> bool {
        self.json["notes"].to_string().contains(words)
    }

    /// The share of pages that were being sampled when the report was made.
    pub fn sampling_rate(&self) -> f64 {
        self.json["health"]["sampling_rate"].as_f64().expect("the report has a sampling rate")
    }

    /// The share of all references that have a whole stack.
    pub fn whole_stacks(&self) -> f64 {
        let whole = self.sum(|context| if context.stack_complete { context.references } else { 0 });
        whole as f64 / self.totals.references as f64
    }
}

impl Context {
    /// Whether it used a file, or a file under a directory, called `name`.
    pub fn uses(&self, name: &str) -> bool {
        self.files.iter().any(|file| file.is_called(name))
    }

    /// Whether `symbol` is in the name of a frame.
    pub fn calls(&self, symbol: &str) -> bool {
        self.stack.iter().filter_map(|frame| frame.symbol.as_ref()).any(|it| it.contains(symbol))
    }
}

impl FileUse {
    fn is_called(&self, name: &str) -> bool {
        self.path.split('/').any(|part| part == name)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{:?}, {} contexts, the busiest:", self.totals, self.contexts.len())?;
        let mut contexts: Vec<_> = self.contexts.iter().collect();
        contexts.sort_by_key(|context| std::cmp::Reverse(context.references));
        contexts.iter().take(3).try_for_each(|context| writeln!(out, "{context}"))
    }
}

impl fmt::Display for Context {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { pattern, recency, references, distinct_pages, pages_read, advice, .. } = self;
        let file = self.files.first().map_or("no file", |file| &file.path);
        writeln!(out, "{pattern} (recency {recency:.3?}) on {file}")?;
        writeln!(out, "  {references} references, {distinct_pages} distinct, {pages_read} read")?;
        let Advice { pages_dropped, pages_prefetched, rest } = advice;
        writeln!(out, "  {pages_dropped} dropped, {pages_prefetched} prefetched, {rest}")?;
        write!(out, "  {} stack", if self.stack_complete { "whole" } else { "partial" })?;
        self.stack.iter().take(12).try_for_each(|frame| match &frame.symbol {
            Some(symbol) => write!(out, " < {symbol}"),
            None => write!(out, " < {}+{:#x}", frame.module, frame.offset),
        })
    }
}

/// The costliest finding about the use of the cache, in a report or one of its cgroups, or null.
/// Whether the other kinds are listed depends on the speed of the disk.
pub fn cache_finding(json: &Value) -> &Value {
    const KINDS: [&str; 5] =
        ["loop", "wasted-readahead", "pollution", "too-little-memory", "cold-start"];
    let mut findings = json["findings"].as_array().into_iter().flatten();
    findings.find(|it| KINDS.iter().any(|kind| it["kind"] == *kind)).unwrap_or(&Value::Null)
}
