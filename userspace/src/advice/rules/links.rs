//! The symbolic links that a rule's `path` goes through.
//!
//! The probes give a file's real path. So each pattern is walked down the target's filesystem, and
//! every link on the way is noted. A file under a link's destination then has a second path, by
//! way of the link, for the pattern to match.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, Instant};

use ampd_policies::Map;

use super::paths::{PathPatterns, Step};
use crate::capture::Namespace;

/// The directory entries that one rule's wildcards are tried on.
const MAX_ENTRIES: usize = 10_000;
/// As many as the kernel follows in one path.
const MAX_LINKS: u32 = 40;
/// All views are dropped when there are this many.
const MAX_VIEWS: usize = 64;
/// Links change, so they are looked for again, after this many times as long as the last search took.
const REST_FACTOR: u32 = 200;
const MIN_REST: Duration = Duration::from_millis(100);
const MAX_REST: Duration = Duration::from_secs(60);

/// The links of each rule, in each mount namespace that the target has used.
#[derive(Clone, Debug, Default)]
pub struct Views {
    views: Map<Namespace, (Vec<Links>, Instant)>,
    current: Namespace,
}

impl Views {
    /// Turns to the view of a process. One that has ended is taken to share the latest.
    pub fn enter<'a>(&mut self, pid: u32, rules: impl Iterator<Item = Option<&'a PathPatterns>>) {
        let Some(namespace) = Namespace::of(pid) else { return };
        let began = Instant::now();
        if self.views.get(&namespace).is_none_or(|&(_, expiry)| began >= expiry) {
            // Under a mere chroot, files still go by their paths from our own root.
            let is_ours = Namespace::of(std::process::id()) == Some(namespace);
            let root =
                PathBuf::from(if is_ours { "/".into() } else { format!("/proc/{pid}/root") });
            let links = rules.map(|patterns| Links::find(&root, patterns)).collect();
            if !root.exists() {
                return;
            }
            if self.views.len() >= MAX_VIEWS {
                self.views.clear();
            }
            let rest = (began.elapsed() * REST_FACTOR).clamp(MIN_REST, MAX_REST);
            self.views.insert(namespace, (links, Instant::now() + rest));
        }
        self.current = namespace;
    }

    pub fn links(&self, rule: usize) -> Option<&Links> {
        self.views.get(&self.current)?.0.get(rule)
    }
}

/// For each real path that a link leads to, the paths by which a pattern reaches it.
#[derive(Clone, Debug, Default)]
pub struct Links(Map<PathBuf, Vec<OsString>>);

impl Links {
    fn find(root: &Path, patterns: Option<&PathPatterns>) -> Self {
        let mut search = Search { root, entries_left: MAX_ENTRIES, found: Self::default() };
        for route in patterns.iter().flat_map(|patterns| &patterns.routes) {
            search.follow(route);
        }
        search.found
    }

    /// The other paths of the file whose real path this is.
    pub fn aliases(&self, path: &Path) -> impl Iterator<Item = PathBuf> {
        path.ancestors().flat_map(move |real| {
            self.0.get(real).into_iter().flatten().map(move |written| {
                let mut alias = PathBuf::from(written);
                alias.extend(path.components().skip(real.components().count()));
                alias
            })
        })
    }
}

/// A point on a route: as the pattern spells it, and with every link resolved.
struct Place {
    written: OsString,
    real: PathBuf,
}

struct Search<'a> {
    root: &'a Path,
    entries_left: usize,
    found: Links,
}

impl Search<'_> {
    fn follow(&mut self, route: &[Step]) {
        let mut places = vec![Place { written: OsString::new(), real: "/".into() }];
        let route = if let [before @ .., Step::AnyDepth] = route { before } else { route };
        for step in route {
            match step {
                Step::Name(name) => {
                    places = places.iter().map(|place| self.step(place, name.as_ref())).collect();
                }
                Step::Wildcard(glob) => {
                    for place in std::mem::take(&mut places) {
                        let names = self.list(&place, |kind| kind.is_dir() || kind.is_symlink());
                        let names = names.iter().filter(|name| glob.is_match(name));
                        places.extend(names.map(|name| self.step(&place, name)));
                    }
                }
                Step::AnyDepth => self.add_subdirectories(&mut places),
            }
        }
    }

    /// Like a shell's `**`, this follows no links: one could lead anywhere, or round in a circle.
    fn add_subdirectories(&mut self, places: &mut Vec<Place>) {
        let mut next = 0;
        while let Some(place) = places.get(next) {
            let names = self.list(place, |kind| kind.is_dir());
            let below: Vec<_> = names.iter().map(|name| self.step(place, name)).collect();
            places.extend(below);
            next += 1;
        }
    }

    fn list(&mut self, place: &Place, is_wanted: fn(fs::FileType) -> bool) -> Vec<OsString> {
        let entries = fs::read_dir(self.under_root(&place.real)).into_iter().flatten().flatten();
        let entries = entries.take(self.entries_left).inspect(|_| self.entries_left -= 1);
        let wanted = entries.filter(|entry| entry.file_type().is_ok_and(is_wanted));
        wanted.map(|entry| entry.file_name()).collect()
    }

    fn step(&mut self, from: &Place, name: &OsStr) -> Place {
        let written = [&from.written, name].join("/".as_ref());
        let real = self.resolve(from.real.clone(), name.as_ref(), &mut 0);
        if real.file_name() != Some(name) || real.parent() != Some(&from.real) {
            self.found.0.entry(real.clone()).or_default().push(written.clone());
        }
        Place { written, real }
    }

    /// Resolves links as the target would, under its own root. What they lead to need not exist yet.
    fn resolve(&self, mut real: PathBuf, path: &Path, links_followed: &mut u32) -> PathBuf {
        for part in path.components() {
            match part {
                Component::RootDir => real = "/".into(),
                Component::ParentDir => drop(real.pop()),
                Component::Normal(name) => match fs::read_link(self.under_root(&real).join(name)) {
                    Ok(destination) if *links_followed < MAX_LINKS => {
                        *links_followed += 1;
                        real = self.resolve(real, &destination, links_followed);
                    }
                    _ => real.push(name),
                },
                Component::CurDir | Component::Prefix(_) => {}
            }
        }
        real
    }

    fn under_root(&self, real: &Path) -> PathBuf {
        self.root.join(real.strip_prefix("/").unwrap_or(real))
    }
}
