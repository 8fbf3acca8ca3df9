//! Policies that the user fixes by command, path or symbol, in place of ampd's verdicts.

mod parse;
#[cfg(test)]
mod tests;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ampd_policies::advisor::Pin;
use anyhow::Result;
use globset::GlobMatcher;

use crate::event::Stack;

/// The kernel keeps this many bytes of a command's name.
const COMMAND_BYTES: usize = 15;

/// The contents of a rules file.
#[derive(Clone, Debug, Default)]
pub struct Rules(Vec<Rule>);

/// A policy for the references that meet all of its conditions.
#[derive(Clone, Debug)]
struct Rule {
    command: Option<GlobMatcher>,
    path: Option<GlobMatcher>,
    symbol: Option<GlobMatcher>,
    pin: Pin,
}

/// Ordered so that the least of a rule's conditions is the rule's own result.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Match {
    No,
    Undecided,
    Yes,
}

impl Rules {
    pub fn load(path: &Path) -> Result<Self> {
        parse::file(path).map(Self)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The policy of the first rule that matches. While a rule waits for a `path` or a `stack` with
    /// symbols, the answer is [`Pin::Exclude`], so ask again once they are known.
    pub fn pin(&self, command: &[u8], path: Option<&[u8]>, stack: Option<&Stack>) -> Option<Pin> {
        self.0.iter().find_map(|rule| {
            let by_command = rule.match_command(command);
            match by_command.min(rule.match_path(path)).min(rule.match_stack(stack)) {
                Match::No => None,
                Match::Undecided => Some(Pin::Exclude),
                Match::Yes => Some(rule.pin),
            }
        })
    }
}

impl Rule {
    fn match_command(&self, command: &[u8]) -> Match {
        let Some(pattern) = &self.command else { return Match::Yes };
        let is_cut_short =
            command.len() == COMMAND_BYTES && pattern.glob().glob().as_bytes().starts_with(command);
        if is_cut_short { Match::Yes } else { test(pattern, command) }
    }

    fn match_path(&self, path: Option<&[u8]>) -> Match {
        let Some(pattern) = &self.path else { return Match::Yes };
        path.map_or(Match::Undecided, |path| test(pattern, path))
    }

    fn match_stack(&self, stack: Option<&Stack>) -> Match {
        let Some(pattern) = &self.symbol else { return Match::Yes };
        let Some(stack) = stack else { return Match::Undecided };
        let symbols = stack.frames.iter().filter_map(|frame| frame.symbol.as_deref());
        // A C++ function is matched with or without its parameters.
        let names = symbols.flat_map(|symbol| [symbol, symbol.split('(').next().unwrap_or(symbol)]);
        match names.map(|name| test(pattern, name.as_bytes())).max() {
            Some(Match::Yes) => Match::Yes,
            Some(_) if stack.failure.is_none() => Match::No,
            // The function may be in the part that cannot be seen. Only an exclusion assumes so.
            _ if self.pin == Pin::Exclude => Match::Undecided,
            _ => Match::No,
        }
    }
}

fn test(pattern: &GlobMatcher, name: &[u8]) -> Match {
    if pattern.is_match(OsStr::from_bytes(name)) { Match::Yes } else { Match::No }
}
