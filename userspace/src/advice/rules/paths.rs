//! What a rule's `path` covers: the files that it names, and all under a directory that it names.

use std::path::Path;

use globset::{Glob, GlobBuilder, GlobMatcher, GlobSet, GlobSetBuilder};
use itertools::Itertools;

/// Braces that stand for more patterns than this are left as they are.
const MAX_ALTERNATIVES: usize = 64;

#[derive(Debug)]
pub struct PathPatterns {
    globs: GlobSet,
    /// The ways down from the root on which there may be symbolic links. One that covers all that
    /// is below it ends in [`Step::AnyDepth`].
    pub routes: Vec<Vec<Step>>,
}

/// One part of a pattern, between slashes.
#[derive(Debug)]
pub enum Step {
    Name(String),
    Wildcard(GlobMatcher),
    AnyDepth,
}

impl PathPatterns {
    /// Each pattern is a valid glob that is absolute, starts with `**` or is a single name.
    pub fn new<'a>(patterns: impl Iterator<Item = &'a str>) -> Result<Self, globset::Error> {
        let here = std::env::current_dir().ok();
        let here = here.as_deref().and_then(Path::to_str).map(escape);
        let (mut globs, mut routes) = (GlobSetBuilder::new(), Vec::new());
        for pattern in patterns {
            let anywhere = if is_name(pattern) { "**/" } else { "" };
            let contents = if pattern.ends_with('/') { "**" } else { "" };
            globs.add(glob(&format!("{anywhere}{pattern}{contents}"))?);
            let full = match &here {
                Some(here) if is_name(pattern) => format!("{here}/{pattern}"),
                _ => pattern.to_owned(),
            };
            for alternative in alternatives(&full) {
                let mut route = route(&alternative);
                // `/db/*` stops at the files of `/db`, so a last wildcard names no directory.
                if matches!(route.last(), Some(Step::Name(_))) || alternative.ends_with('/') {
                    let directory = alternative.trim_end_matches('/');
                    globs.add(glob(&format!("{directory}/**"))?);
                    route.push(Step::AnyDepth);
                }
                // Searching the whole machine for links would take too long.
                if alternative.starts_with('/') && !matches!(route.first(), Some(Step::AnyDepth)) {
                    routes.push(route);
                }
            }
        }
        Ok(Self { globs: globs.build()?, routes })
    }

    pub fn is_match(&self, path: &Path) -> bool {
        self.globs.is_match(path)
    }
}

/// Whether a pattern is the name of a file or directory, without the directory that it is in.
pub fn is_name(pattern: &str) -> bool {
    !pattern.starts_with('/') && !pattern.trim_end_matches('/').contains('/')
}

fn glob(pattern: &str) -> Result<Glob, globset::Error> {
    GlobBuilder::new(pattern).literal_separator(true).build()
}

fn escape(directory: &str) -> String {
    let escape = |c: char| r"\*?[]{}".contains(c).then_some('\\').into_iter().chain([c]);
    directory.trim_end_matches('/').chars().flat_map(escape).collect()
}

fn route(pattern: &str) -> Vec<Step> {
    let step = |part: &str| match part {
        "**" => Some(Step::AnyDepth),
        _ if syntax(part).any(|(_, c)| "*?[{".contains(c)) => {
            Some(Step::Wildcard(glob(part).ok()?.compile_matcher()))
        }
        _ => Some(Step::Name(unescape(part))),
    };
    pattern.trim_end_matches('/').split('/').skip(1).map_while(step).collect()
}

fn unescape(name: &str) -> String {
    name.chars()
        .batching(|rest| rest.next().filter(|&c| c != '\\').or_else(|| rest.next()))
        .collect()
}

/// The characters that are neither escaped nor inside a class such as `[a-z]`, with their offsets.
fn syntax(pattern: &str) -> impl Iterator<Item = (usize, char)> {
    let mut characters = pattern.char_indices().peekable();
    std::iter::from_fn(move || {
        let next = characters.next()?;
        match next.1 {
            '\\' => drop(characters.next()),
            '[' => {
                // A class's first member may be `]`.
                characters.next_if(|&(_, c)| c == '!' || c == '^');
                characters.next();
                characters.find(|&(_, c)| c == ']');
            }
            _ => {}
        }
        Some(next)
    })
}

/// The patterns without braces that a pattern stands for.
fn alternatives(pattern: &str) -> Vec<String> {
    let (mut pending, mut done) = (vec![pattern.to_owned()], Vec::new());
    while let Some(next) = pending.pop() {
        match open_braces(&next) {
            Some(opened) => pending.extend(opened),
            None => done.push(next),
        }
        if pending.len() + done.len() > MAX_ALTERNATIVES {
            return vec![pattern.to_owned()];
        }
    }
    done
}

/// Replaces the first pair of braces to close with each of its members.
fn open_braces(pattern: &str) -> Option<Vec<String>> {
    let (close, _) = syntax(pattern).find(|&(_, c)| c == '}')?;
    let (open, _) = syntax(&pattern[..close]).filter(|&(_, c)| c == '{').last()?;
    let commas = syntax(&pattern[..close]).filter(|&(at, c)| at > open && c == ',');
    let bounds = [open].into_iter().chain(commas.map(|(at, _)| at)).chain([close]);
    let members = bounds.tuple_windows().map(|(from, to)| &pattern[from + 1..to]);
    // globset ignores an empty member.
    let members = members.filter(|member| !member.is_empty());
    Some(members.map(|member| [&pattern[..open], member, &pattern[close + 1..]].concat()).collect())
}
