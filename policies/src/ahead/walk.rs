//! A process that takes the files of a tree one after another.
//!
//! Its order is one of a few: the filesystem's own, or by name, by number or by inode, with a directory's
//! files before its subdirectories or among them. Each is scored on the files that it has taken.

use std::collections::VecDeque;

use super::disk::SLOT_PAGES;
use super::tree::{Directory, State, Tree, join, split};
use super::{Fetch, Files, Orders, Path, Reader};
use crate::{FileId, Map, PageRange, ProcessId};

const ORDERS: u8 = 8;
/// A walk may pass over this many entries at a time, and must be seen to make this many steps.
const MAX_SKIPPED: u32 = 4;
const LEAST_STREAK: u32 = 4;
const MAX_STREAK: u32 = 256;
/// Beyond the files that it orders, it looks this many entries further for directories to list.
const SCOUTED: usize = 256;
const MAX_LISTINGS: usize = 16;
const MAX_WALKS: usize = 64;
/// How many of the latest files show how much of each is read.
const RECENT_FILES: usize = 32;
/// Further into a file, it is a stream.
const MAX_REACH: u64 = 1024;

#[derive(Default)]
struct Walk {
    by: Reader,
    last: Option<Path>,
    streaks: [u32; ORDERS as usize],
    /// The files that have been ordered and not yet reached, with their slots.
    ahead: VecDeque<(Path, u64)>,
}

#[derive(Default)]
pub struct Walks {
    by_process: Map<ProcessId, Walk>,
    /// The latest files, newest first: how far each has been read, and its size.
    recent: VecDeque<(FileId, u64, u64)>,
}

enum Step {
    File(Path, u64),
    /// The walk would enter this directory.
    Below(Path),
    /// It would leave the second for the first.
    Above(Path, Path),
}

impl Walks {
    /// How many pages of the next file are worth fetching.
    pub fn reach(&self) -> u64 {
        let seen =
            self.recent.iter().map(|&(_, end, size)| if end >= size { 2 * size } else { end });
        seen.max().unwrap_or(1).clamp(1, MAX_REACH)
    }

    pub fn touch(
        &mut self,
        range: PageRange,
        files: &impl Files,
        tree: &mut Tree,
        orders: &mut Orders,
    ) {
        if let Some((_, end, _)) = self.recent.iter_mut().find(|it| it.0 == range.file) {
            *end = if range.first <= *end { range.end().max(*end) } else { *end };
            return;
        }
        let end = if range.first == 0 { range.end() } else { 0 };
        self.recent.truncate(RECENT_FILES - 1);
        self.recent.push_front((range.file, end, files.pages(range.file)));
        let Some(path) = files.path(range.file) else { return };
        tree.mark_done(&path);
        if self.by_process.len() >= MAX_WALKS {
            self.by_process.retain(|&process, _| process == orders.by.process);
        }
        let reach = self.reach();
        let walk = self.by_process.entry(orders.by.process).or_default();
        walk.by = orders.by;
        walk.arrive(path, tree);
        walk.go_ahead(reach, tree, orders);
    }

    /// For when a listing has come.
    pub fn go_on(&mut self, tree: &mut Tree, orders: &mut Orders) {
        let reach = self.reach();
        self.by_process.values_mut().for_each(|walk| walk.go_ahead(reach, tree, orders));
    }
}

impl Walk {
    fn best(&self) -> (u8, u32) {
        (0..ORDERS).zip(self.streaks).rev().max_by_key(|it| it.1).unwrap_or_default()
    }

    fn arrive(&mut self, path: Path, tree: &mut Tree) {
        let (before, _) = self.best();
        let last = self.last.replace(path.clone());
        if let Some((directory, from, to)) = last.as_ref().and_then(|last| fork(last, &path))
            && let Some(directory) = tree.directories.get_mut(directory)
            && let Some((from, to)) = directory.find(from).zip(directory.find(to))
        {
            for (order, streak) in (0..).zip(&mut self.streaks) {
                let (_, places) = sorted(directory, order);
                let goes_on =
                    (1..=1 + MAX_SKIPPED).contains(&places[to].wrapping_sub(places[from]));
                *streak = if goes_on { (*streak + 1).min(MAX_STREAK) } else { *streak / 2 };
            }
        }
        match self.ahead.iter().position(|it| it.0 == path) {
            Some(index) if self.best().0 == before => drop(self.ahead.drain(..=index)),
            _ => self.ahead.clear(),
        }
    }

    fn go_ahead(&mut self, reach: u64, tree: &mut Tree, orders: &mut Orders) {
        let (order, streak) = self.best();
        let (most_files, most_slots) = (2 * streak as usize, orders.window() / SLOT_PAGES * 2);
        let mut slots: u64 = self.ahead.iter().map(|it| it.1).sum();
        if streak < LEAST_STREAK
            || self.ahead.len() > most_files / 4 * 3
            || slots > most_slots / 4 * 3
        {
            return;
        }
        orders.by = self.by;
        let Some(mut at) = self.ahead.back().map(|it| it.0.clone()).or(self.last.clone()) else {
            return;
        };
        let (mut scouted, mut listings) = (0, 0);
        while scouted < SCOUTED.min(4 * most_files) && listings < MAX_LISTINGS {
            let Some(step) = next(tree, &at, order) else { return };
            let is_full = self.ahead.len() >= most_files || slots >= most_slots;
            at = match step {
                Step::File(path, pages) if listings == 0 && !is_full => {
                    let fetch = Fetch::File(path.clone(), pages.min(reach));
                    slots += fetch.slots();
                    self.ahead.push_back((path.clone(), fetch.slots()));
                    tree.mark_done(&path);
                    orders.foresee(fetch);
                    path
                }
                Step::File(path, _) => {
                    scouted += 1;
                    path
                }
                Step::Below(path) => {
                    listings += 1;
                    let beside = split(&path).map(|it| it.0).unwrap_or_default().into();
                    tree.ask(&path, &beside, orders).into_iter().for_each(|it| orders.foresee(it));
                    path
                }
                Step::Above(path, beside) => {
                    return tree
                        .ask(&path, &beside, orders)
                        .into_iter()
                        .for_each(|it| orders.foresee(it));
                }
            };
        }
    }
}

/// The deepest directory that holds both, and its entries that lead to each.
fn fork<'a>(one: &'a [u8], other: &'a [u8]) -> Option<(&'a [u8], &'a [u8], &'a [u8])> {
    let shared = one.iter().zip(other).take_while(|(a, b)| a == b).count();
    let (directory, _) = split(&one[..shared])?;
    let name = |path: &'a [u8]| path[directory.len() + 1..].split(|&byte| byte == b'/').next();
    Some((directory, name(one)?, name(other)?))
}

/// A directory's entries in one order, and the place of each in that.
fn sorted(directory: &mut Directory, order: u8) -> &(Vec<u32>, Vec<u32>) {
    directory.sorted.entry(order).or_insert_with(|| {
        let mut indices = Vec::from_iter(0..directory.entries.len() as u32);
        indices.sort_by_key(|&index| {
            let entry = &directory.entries[index as usize];
            let number =
                [index.into(), 0, entry.name.len() as u64, entry.inode][usize::from(order % 4)];
            (order >= 4 && entry.pages.is_none(), number, &entry.name)
        });
        let mut places = indices.clone();
        (0..).zip(&indices).for_each(|(place, &index)| places[index as usize] = place);
        (indices, places)
    })
}

/// What comes after a file, or after all that is in a directory. Empty files are passed over.
fn next(tree: &mut Tree, from: &Path, order: u8) -> Option<Step> {
    let (mut at, mut is_entering) = (from.clone(), false);
    loop {
        let (path, name) = if is_entering { (&*at, &b""[..]) } else { split(&at)? };
        match tree.state(path) {
            State::Listed => {}
            State::Refused if is_entering => {
                is_entering = false;
                continue;
            }
            State::Refused => return None,
            _ if is_entering => return Some(Step::Below(at)),
            _ => return Some(Step::Above(path.into(), at.clone())),
        }
        let directory = tree.directories.get_mut(path)?;
        let current = if is_entering { None } else { Some(directory.find(name)?) };
        let (indices, places) = sorted(directory, order);
        let following = indices.get(current.map_or(0, |it| places[it] as usize + 1)).copied();
        (at, is_entering) = match following.map(|it| &directory.entries[it as usize]) {
            None => (path.into(), false),
            Some(entry) => match entry.pages {
                Some(pages @ 1..) => return Some(Step::File(join(path, &entry.name), pages)),
                pages => (join(path, &entry.name), pages.is_none()),
            },
        };
    }
}
