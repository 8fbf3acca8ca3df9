//! Policies that the user fixes by command, cgroup, path or symbol, in place of ampd's verdicts.

mod cgroups;
mod links;
mod parse;
mod paths;
#[cfg(test)]
mod tests;
mod unmatched;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use ampd_policies::advisor::Policy;
use anyhow::Result;
use globset::GlobMatcher;
use parking_lot::Mutex;

use self::cgroups::CgroupPatterns;
use self::links::{View, Views};
use self::paths::PathPatterns;
use crate::events::{CgroupNames, Name};
use crate::model::profile::SharedStack;

/// The kernel keeps this many bytes of a command's name.
const COMMAND_BYTES: usize = 15;

/// The contents of a rules file. Clones share their links, and the record of which rules have matched.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    rules: Arc<[Rule]>,
    views: Arc<Views>,
}

/// What to do about the references that meet all of its conditions. Any one pattern meets a condition.
#[derive(Debug)]
struct Rule {
    /// Its file and line.
    origin: String,
    command: Option<Vec<GlobMatcher>>,
    cgroup: CgroupPatterns,
    path: Option<PathPatterns>,
    symbol: Option<Vec<GlobMatcher>>,
    pin: Option<Policy>,
    readahead: Option<ReadaheadRule>,
    forbids_prefetch: bool,
    /// The nearest that any reference has come to matching it, if any has been tried on it.
    best_match: Mutex<Option<Match>>,
}

/// What rules are tried on: a process's reference to a file. None stands for what is not yet known.
#[derive(Clone, Copy, Default)]
pub struct Subject<'a> {
    pub pid: u32,
    pub command: &'a [u8],
    pub cgroup: Option<&'a CgroupNames>,
    pub path: Option<&'a [u8]>,
    pub stack: Option<&'a SharedStack>,
}

/// What rules say of `--tune-readahead`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadaheadRule {
    Off,
    Keep,
    /// A rule waits for a path, for symbols or for the name of a pod.
    Undecided,
}

/// Ordered so that the least of a rule's conditions is the rule's own result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    No,
    Undecided,
    Yes,
}

impl Rules {
    pub fn load(path: &Path) -> Result<Self> {
        let rules = Self { rules: parse::file(path)?.into(), views: Arc::default() };
        rules.follow_links_of(std::process::id(), None);
        Ok(rules)
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub fn has_paths(&self) -> bool {
        self.rules.iter().any(|rule| rule.path.is_some())
    }

    /// Finds where the symbolic links in rules' paths lead for this process. That can block.
    pub fn follow_links_of(&self, pid: u32, new_file: Option<&Name>) {
        if self.has_paths() {
            self.views.refresh(pid, new_file, self.rules.iter().map(|rule| rule.path.as_ref()));
        }
    }

    /// The policy of the first rule that matches. While a rule waits for a `path`, a pod or a `stack`
    /// with symbols, the answer is [`Policy::None`], so ask again once they are known.
    pub fn pin(&self, subject: Subject) -> Option<Policy> {
        let (pin, result) = self.first_match(|rule| rule.pin, subject)?;
        Some(if result == Match::Yes { pin } else { Policy::None })
    }

    /// The same for readahead. A rule of no advice keeps it as it is, unless it says otherwise.
    pub fn readahead(&self, subject: Subject) -> Option<ReadaheadRule> {
        let says = |rule: &Rule| {
            rule.readahead.or((rule.pin == Some(Policy::None)).then_some(ReadaheadRule::Keep))
        };
        let (setting, result) = self.first_match(says, subject)?;
        Some(if result == Match::Yes { setting } else { ReadaheadRule::Undecided })
    }

    /// Whether some rule forbids reading ahead, or may. One of no advice does if it is the first.
    pub fn forbids_prefetch(&self, subject: Subject) -> Option<()> {
        let by_key = self.first_match(|rule| rule.forbids_prefetch.then_some(()), subject);
        (by_key.is_some() || self.pin(subject) == Some(Policy::None)).then_some(())
    }

    /// The file and line of each rule that turns readahead off.
    pub fn needing_tuning(&self) -> impl Iterator<Item = &str> {
        let forcing = self.rules.iter().filter(|rule| rule.readahead == Some(ReadaheadRule::Off));
        forcing.map(|rule| rule.origin.as_str())
    }

    /// The first rule that says something, and matches or may.
    fn first_match<T>(&self, says: fn(&Rule) -> Option<T>, subject: Subject) -> Option<(T, Match)> {
        let Subject { pid, command, cgroup, path, stack } = subject;
        let mut first = None;
        let view = self.views.of(pid);
        let is_too_new = view.as_ref().zip(path).is_some_and(|(it, path)| it.is_older_than(path));
        for (index, rule) in self.rules.iter().enumerate() {
            let mut best = rule.best_match.lock();
            // A rule that an earlier one overrides is still tried, until it is known to match.
            if first.is_some() && *best == Some(Match::Yes) {
                continue;
            }
            let by_path = rule.match_path(index, path, view.as_deref());
            let by_cgroup = rule.cgroup.test(cgroup);
            let by_rest = rule.match_command(command).min(by_cgroup).min(rule.match_stack(stack));
            if by_path.min(by_cgroup) != Match::Undecided {
                *best = Some(by_path.min(by_rest)).max(*best);
            }
            let result =
                by_rest.min(if is_too_new { by_path.max(Match::Undecided) } else { by_path });
            first = first.or(says(rule).zip(Some(result).filter(|&it| it != Match::No)));
        }
        first
    }
}

impl Rule {
    fn match_command(&self, command: &[u8]) -> Match {
        let Some(patterns) = &self.command else { return Match::Yes };
        let is_cut_short = command.len() == COMMAND_BYTES
            && patterns.iter().any(|pattern| pattern.glob().glob().as_bytes().starts_with(command));
        if is_cut_short { Match::Yes } else { test(patterns, command) }
    }

    fn match_path(&self, index: usize, path: Option<&[u8]>, view: Option<&View>) -> Match {
        let Some(patterns) = &self.path else { return Match::Yes };
        let Some(path) = path else { return Match::Undecided };
        let as_it_is = || patterns.is_match(OsStr::from_bytes(path).as_ref());
        view.map_or_else(as_it_is, |view| view.matches(index, patterns, path)).into()
    }

    fn match_stack(&self, stack: Option<&SharedStack>) -> Match {
        let Some(patterns) = &self.symbol else { return Match::Yes };
        let Some(stack) = stack else { return Match::Undecided };
        let symbols = stack.frames.iter().filter_map(|frame| frame.symbol.as_deref());
        let names = symbols.flat_map(spellings);
        match names.map(|name| test(patterns, name.as_bytes())).max() {
            Some(Match::Yes) => Match::Yes,
            Some(_) if stack.failure.is_none() => Match::No,
            // The function may be in the part that cannot be seen. Only an exclusion assumes so.
            _ if self.pin == Some(Policy::None)
                || self.forbids_prefetch
                || self.readahead == Some(ReadaheadRule::Keep) =>
            {
                Match::Undecided
            }
            _ => Match::No,
        }
    }
}

impl From<bool> for Match {
    fn from(matches: bool) -> Self {
        if matches { Self::Yes } else { Self::No }
    }
}

/// A function is matched with or without its parameters, and the suffix of a compiler's copy of it.
fn spellings(symbol: &str) -> [&str; 3] {
    let suffixes = [" [clone ", ".constprop.", ".isra.", ".part.", ".cold", ".lto_priv.", ".llvm."];
    let is_whole = |at: usize| !symbol[at..].starts_with(|c: char| c.is_alphabetic());
    let starts =
        suffixes.iter().filter_map(|it| symbol.find(it).filter(|at| is_whole(at + it.len())));
    let original = &symbol[..starts.min().unwrap_or(symbol.len())];
    [symbol, original, original.split('(').next().unwrap_or(original)]
}

fn test(patterns: &[GlobMatcher], name: &[u8]) -> Match {
    patterns.iter().any(|pattern| pattern.is_match(OsStr::from_bytes(name))).into()
}
