//! The symbolic links and mounts that a rule's `path` goes through.
//!
//! The probes give a file's real path. So each pattern is walked down the target's filesystem, and
//! every link on the way is noted. A file under a link's destination then has a second path, by
//! way of the link, for the pattern to match. So has a file that is mounted in two places.

use std::collections::{HashSet, VecDeque};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use ampd_policies::Map;
use lru::LruCache;
use parking_lot::Mutex;

use super::paths::{PathPatterns, Step};
use crate::events::Name;
use crate::os::{MountTable, Namespace, RecentMounts};
use crate::support::resource_use::thread_time;
use crate::support::{recent, say, text};

/// The directory entries that are searched for one rule's links.
const MAX_ENTRIES: usize = 200_000;
/// As many as the kernel follows in one path.
const MAX_LINKS: u32 = 40;
const MAX_VIEWS: usize = 512;
const MAX_PROCESSES: usize = 32_768;
/// Links change, so they are looked for again, after this many times the processor time of the last
/// search, for each view.
const REST_FACTOR: u32 = 200;
const MAX_REST: Duration = Duration::from_secs(60);
/// A new file waits for a search that is due within this long. Otherwise it waits only for the mounts.
const SOON: Duration = Duration::from_secs(1);

/// The links of each rule, in each mount namespace that the target has used.
#[derive(Debug, smart_default::SmartDefault)]
pub struct Views {
    #[default(recent(MAX_VIEWS).into())]
    views: Mutex<LruCache<Namespace, Arc<View>>>,
    #[default(recent(MAX_PROCESSES).into())]
    namespaces: Mutex<LruCache<u32, Namespace>>,
}

#[derive(Debug)]
pub struct View {
    mounts: Mutex<RecentMounts>,
    links: Vec<Links>,
    expiry: Instant,
    /// The files met since it was brought up to date. A newer link or mount may lead to them.
    unchecked: Mutex<HashSet<Name>>,
}

impl Views {
    /// Brings the view of a process up to date, if that is due. This can block on its filesystems.
    pub fn refresh<'a>(
        &self,
        pid: u32,
        new_file: Option<&Name>,
        rules: impl Iterator<Item = Option<&'a PathPatterns>>,
    ) {
        let Some(namespace) = Namespace::of(pid) else { return };
        self.namespaces.lock().put(pid, namespace);
        // Under a mere chroot, files still go by their paths from our own root.
        let is_ours = Namespace::of(std::process::id()) == Some(namespace);
        let (pid, now) = (if is_ours { std::process::id() } else { pid }, Instant::now());
        let known = self.views.lock().get(&namespace).cloned();
        if let Some(view) = known.filter(|view| now < view.expiry) {
            let mut mounts = view.mounts.lock();
            if mounts.is_due() && now + SOON < view.expiry {
                mounts.refresh(pid);
                view.unchecked.lock().clear();
            } else {
                view.unchecked.lock().extend(new_file.cloned());
            }
            return;
        }
        let root = PathBuf::from(if is_ours { "/".into() } else { format!("/proc/{pid}/root") });
        let (began, mut mounts) = (thread_time(), RecentMounts::default());
        let table = &*mounts.refresh(pid);
        let links = rules.map(|patterns| Links::find(&root, table, patterns)).collect();
        if root.exists() {
            let mut views = self.views.lock();
            let recent = views.iter().filter(|(_, view)| now < view.expiry + MAX_REST).count();
            let rest = (thread_time() - began) * REST_FACTOR * (recent as u32).max(1);
            let expiry = Instant::now() + rest.min(MAX_REST);
            let view = View { mounts: mounts.into(), links, expiry, unchecked: Mutex::default() };
            views.put(namespace, view.into());
        }
    }

    /// A process that ended before it was looked at is taken to share the latest.
    pub fn of(&self, pid: u32) -> Option<Arc<View>> {
        let (namespace, views) = (self.namespaces.lock().get(&pid).copied(), self.views.lock());
        namespace.and_then(|it| views.peek(&it)).or(views.peek_mru().map(|(_, view)| view)).cloned()
    }
}

impl View {
    pub fn is_older_than(&self, file: &[u8]) -> bool {
        self.unchecked.lock().contains(file)
    }

    /// Whether patterns match a file by its real path, through any mount, or through a link.
    pub fn matches(&self, rule: usize, patterns: &PathPatterns, path: &[u8]) -> bool {
        let paths = self.mounts.lock().table.paths_to(path);
        paths.iter().map(|path| Path::new(OsStr::from_bytes(path))).any(|path| {
            patterns.is_match(path)
                || self.links[rule].aliases(path).any(|it| patterns.is_match(&it))
        })
    }
}

/// For each real path that a link leads to, the paths by which a pattern reaches it.
#[derive(Clone, Debug, Default)]
struct Links(Map<PathBuf, Vec<OsString>>);

impl Links {
    fn find(root: &Path, mounts: &MountTable, patterns: Option<&PathPatterns>) -> Self {
        let mut search = Search { root, mounts, entries_left: MAX_ENTRIES, found: Self::default() };
        for route in patterns.iter().flat_map(|patterns| &patterns.routes) {
            search.follow(route);
        }
        search.found
    }

    /// The other paths of the file whose real path this is.
    fn aliases(&self, path: &Path) -> impl Iterator<Item = PathBuf> {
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
    mounts: &'a MountTable,
    entries_left: usize,
    found: Links,
}

impl Search<'_> {
    fn follow(&mut self, route: &[Step]) {
        let mut places = vec![Place { written: OsString::new(), real: "/".into() }];
        let covers_contents = matches!(route.last(), Some(Step::AnyDepth));
        for step in &route[..route.len() - usize::from(covers_contents)] {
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
        if covers_contents {
            self.follow_contents(places.into());
        }
    }

    /// Notes the links at any depth in these directories and in those that they lead to, the
    /// nearest first.
    fn follow_contents(&mut self, mut pending: VecDeque<Place>) {
        // The root covers every file as it is.
        let mut seen = HashSet::from([PathBuf::from("/")]);
        while let Some(place) = pending.pop_front() {
            if !seen.insert(place.real.clone()) {
                continue;
            }
            for name in self.list(&place, |kind| kind.is_dir() || kind.is_symlink()) {
                // A link back up would bring in all that lies beside the directory.
                let real = self.resolve(place.real.clone(), name.as_ref(), &mut 0);
                if !place.real.starts_with(&real) {
                    pending.push_back(self.arrive(&place, &name, real));
                }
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
        let path = place.real.as_os_str().as_bytes();
        if self.entries_left == 0 || self.mounts.is_unsafe_to_list(path) {
            return Vec::new();
        }
        let entries = fs::read_dir(self.under_root(&place.real)).into_iter().flatten().flatten();
        let entries = entries.take(self.entries_left).inspect(|_| self.entries_left -= 1);
        let wanted = entries.filter(|entry| entry.file_type().is_ok_and(is_wanted));
        let names = wanted.map(|entry| entry.file_name()).collect();
        if self.entries_left == 0 {
            static SAID: Once = Once::new();
            SAID.call_once(|| {
                say(format_args!(
                    "a rule's path has over {MAX_ENTRIES} entries, so the search for links ended \
                     in {}; add any further links to the rule",
                    text::safe(path)
                ));
            });
        }
        names
    }

    fn step(&mut self, from: &Place, name: &OsStr) -> Place {
        let real = self.resolve(from.real.clone(), name.as_ref(), &mut 0);
        self.arrive(from, name, real)
    }

    fn arrive(&mut self, from: &Place, name: &OsStr, real: PathBuf) -> Place {
        let written = [&from.written, name].join("/".as_ref());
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
