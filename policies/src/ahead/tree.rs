//! The directories that the target reads from, and fetching the rest of one once waiting there has cost
//! as much. See [`super::stretches`].

use serde::{Deserialize, Serialize};

use super::tab::Tab;
use super::{Fetch, Orders, Path};
use crate::Map;

/// All is learnt afresh at this many directories and entries, or after this long.
const MAX_ENTRIES: usize = 150_000;
const LIFE_SECONDS: f64 = 120.0;
/// A directory is listed once waits have moved from one of its entries to another this often.
const LEAST_BRANCHES: u32 = 3;
const MANY_FILES: u32 = 16;
/// A listing takes about this many slots, and one more for each so many entries.
const LISTING_SLOTS: u64 = 4;
const ENTRIES_IN_SLOT: f64 = 16.0;
const FIRST_LISTING: usize = 512;
/// What is left of a directory is added up again once its waits have grown by this factor.
const REVIEW_GROWTH: f64 = 1.1;

/// A regular file or a directory, on the same filesystem as the directory that it is in.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// Its name in that directory.
    pub name: Box<[u8]>,
    /// Its inode's number.
    pub inode: u64,
    /// None for a directory.
    pub pages: Option<u64>,
}

/// What came of listing a directory.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Listing {
    /// In the filesystem's own order.
    Entries(Vec<Entry>),
    /// It has more than were worth looking at.
    TooLong,
    /// It is on another filesystem, or the target may not list it.
    Refused,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum State {
    #[default]
    Unlisted,
    Asked,
    Listed,
    Refused,
}

#[derive(Default)]
pub struct Directory {
    pub state: State,
    pub entries: Vec<Entry>,
    /// The indices of the entries by name, and whether each has been read or ordered.
    by_name: Vec<u32>,
    is_done: Vec<bool>,
    /// For each order that a walk has asked about: the indices in that order, and each one's place.
    pub sorted: Map<u8, (Vec<u32>, Vec<u32>)>,
    /// The most entries that were last asked for.
    most: usize,
    /// The waits on its own files, and on all below it, each with the sum at which to look again.
    tabs: [(Tab, f64); 2],
    files_waited_for: u32,
    branches: u32,
    last_branch: Vec<u8>,
}

impl Directory {
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        let place = self.by_name.binary_search_by_key(&name, |&it| &self.entries[it as usize].name);
        Some(self.by_name[place.ok()?] as usize)
    }
}

#[derive(Default)]
pub struct Tree {
    pub directories: Map<Path, Directory>,
    entries: usize,
    since: f64,
}

/// The directory that something is in, and its name there.
pub fn split(path: &[u8]) -> Option<(&[u8], &[u8])> {
    let slash = path.iter().rposition(|&byte| byte == b'/')?;
    Some((&path[..slash], &path[slash + 1..]))
}

pub fn join(directory: &[u8], name: &[u8]) -> Path {
    [directory, name].join(&b'/').into()
}

fn ancestors(path: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    std::iter::successors(split(path), |(directory, _)| split(directory))
}

/// What is still to be fetched of a directory.
#[derive(Default)]
struct Rest {
    files: Vec<Fetch>,
    /// Each with the directory that it is in.
    unlisted: Vec<(Path, Path)>,
    slots: u64,
}

impl Tree {
    pub fn new(now: f64) -> Self {
        Self { since: now, ..Self::default() }
    }

    pub fn is_stale(&self, now: f64) -> bool {
        self.entries + self.directories.len() > MAX_ENTRIES || now - self.since > LIFE_SECONDS
    }

    pub fn is_among_many(&self, path: &[u8]) -> bool {
        let directory = split(path).and_then(|(it, _)| self.directories.get(it));
        directory.is_some_and(|it| it.files_waited_for >= MANY_FILES)
    }

    pub fn state(&self, directory: &[u8]) -> State {
        self.directories.get(directory).map(|it| it.state).unwrap_or_default()
    }

    fn entry(&mut self, path: &[u8]) -> &mut Directory {
        self.directories.entry(path.into()).or_default()
    }

    /// The order for a listing, unless there has been one, or it would cost more than has been paid.
    pub fn ask(&mut self, path: &Path, beside: &Path, orders: &Orders) -> Option<Fetch> {
        let (directory, conditions) = (self.entry(path), orders.conditions);
        let paid = directory.tabs[1].0.add(0.0, conditions.now);
        let most = (paid / conditions.slot_seconds * ENTRIES_IN_SLOT) as usize;
        let most = most.clamp(FIRST_LISTING, MAX_ENTRIES / 3 * 2);
        (directory.state == State::Unlisted && most >= directory.most / 2 * 3).then(|| {
            (directory.state, directory.most) = (State::Asked, most);
            Fetch::Directory { path: path.clone(), beside: beside.clone(), most }
        })
    }

    pub fn take_listing(&mut self, path: &Path, listing: Listing) {
        let directory = self.entry(path);
        directory.state = match listing {
            Listing::Entries(_) => State::Listed,
            Listing::TooLong => State::Unlisted,
            Listing::Refused => State::Refused,
        };
        let Listing::Entries(entries) = listing else { return };
        let count = entries.len();
        directory.by_name = Vec::from_iter(0..count as u32);
        directory.by_name.sort_unstable_by_key(|&it| &entries[it as usize].name);
        (directory.entries, directory.is_done) = (entries, vec![false; count]);
        directory.sorted.clear();
        self.entries += count;
    }

    /// Takes in that a file has been read or ordered.
    pub fn mark_done(&mut self, path: &[u8]) {
        if let Some((directory, name)) = split(path)
            && let Some(directory) = self.directories.get_mut(directory)
            && let Some(index) = directory.find(name)
        {
            directory.is_done[index] = true;
        }
    }

    /// Takes in a wait on a file. `reach` is how many pages of each file are worth fetching.
    pub fn pay(&mut self, file: &Path, seconds: f64, reach: u64, orders: &mut Orders) {
        let (now, mut due) = (orders.conditions.now, Vec::new());
        for (depth, (path, name)) in ancestors(file).enumerate() {
            let directory = self.entry(path);
            if directory.last_branch != name {
                directory.last_branch = name.into();
                directory.branches += 1;
                directory.files_waited_for += u32::from(depth == 0);
            }
            for is_deep in [false, true].into_iter().filter(|&it| it || depth == 0) {
                let (tab, next_review) = &mut directory.tabs[usize::from(is_deep)];
                let paid = tab.add(seconds, now);
                if paid >= *next_review && directory.branches >= LEAST_BRANCHES {
                    *next_review = paid * REVIEW_GROWTH;
                    due.push((Path::from(path), is_deep, paid));
                }
            }
        }
        due.into_iter().rev().any(|(path, is_deep, paid)| {
            self.ask(&path, file, orders).into_iter().for_each(|it| orders.foresee(it));
            self.buy(&path, is_deep, paid, reach, orders)
        });
    }

    /// Returns whether it has ordered files.
    fn buy(
        &mut self,
        path: &Path,
        is_deep: bool,
        paid: f64,
        reach: u64,
        orders: &mut Orders,
    ) -> bool {
        let (conditions, mut rest) = (orders.conditions, Rest::default());
        let affordable = (paid / conditions.slot_seconds) as u64;
        if self.state(path) != State::Listed
            || self.add_rest(path, is_deep, reach, affordable, &mut rest).is_none()
            || !orders.has_room_for(rest.files.iter().map(Fetch::pages).sum::<u64>().max(1))
        {
            return false;
        }
        for (directory, parent) in &rest.unlisted {
            self.ask(directory, parent, orders).into_iter().for_each(|it| orders.buy(it));
        }
        if !rest.unlisted.is_empty() || rest.files.is_empty() {
            return false;
        }
        for fetch in rest.files {
            if let Fetch::File(path, _) = &fetch {
                self.mark_done(path);
            }
            orders.buy(fetch);
        }
        let cost = conditions.seconds_for(rest.slots);
        self.entry(path).tabs[0] = Default::default();
        for directory in [&**path].into_iter().chain(ancestors(path).map(|it| it.0)) {
            let (tab, next_review) = &mut self.entry(directory).tabs[1];
            *next_review = tab.add(-cost, conditions.now);
        }
        true
    }

    /// None once it comes to more than `most` slots.
    fn add_rest(
        &self,
        path: &Path,
        is_deep: bool,
        reach: u64,
        most: u64,
        rest: &mut Rest,
    ) -> Option<()> {
        let directory = self.directories.get(path)?;
        let entries = directory.entries.iter().zip(&directory.is_done);
        for (entry, _) in
            entries.filter(|(it, is_done)| !**is_done && (is_deep || it.pages.is_some()))
        {
            let below = join(path, &entry.name);
            match entry.pages.ok_or_else(|| self.state(&below)) {
                Ok(0) | Err(State::Refused) => {}
                Ok(pages) => {
                    let fetch = Fetch::File(below, pages.min(reach));
                    rest.slots += fetch.slots();
                    rest.files.push(fetch);
                }
                Err(State::Listed) => self.add_rest(&below, true, reach, most, rest)?,
                Err(State::Unlisted | State::Asked) => {
                    rest.slots += LISTING_SLOTS;
                    rest.unlisted.push((below, path.clone()));
                }
            }
            (rest.slots <= most).then_some(())?;
        }
        Some(())
    }
}
