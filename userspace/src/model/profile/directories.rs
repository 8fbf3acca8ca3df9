//! Adding files up by directory.

use std::cmp::Reverse;
use std::sync::Arc;

use ampd_policies::Map;
use itertools::Itertools;

use super::tally::Tally;
use crate::events::Name;

/// A directory, with all that is below it.
#[derive(Clone, Debug, Default)]
pub struct DirectoryView {
    /// It ends in a slash.
    pub path: Name,
    pub files: u64,
    pub tally: Tally,
    /// How many of the listed directories it is in, and the length of the nearest one's path.
    pub depth: usize,
    parent_bytes: usize,
}

impl DirectoryView {
    /// Its path from the nearest listed directory.
    pub fn name(&self) -> &[u8] {
        &self.path[self.parent_bytes..]
    }
}

/// The directories that a path is in, the nearest first, each with its last slash.
pub fn ancestors(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr::memrchr_iter(b'/', path).map(|slash| &path[..=slash])
}

/// The `most` costliest, each followed by those in it. One that only leads to another is left out.
pub fn tree<'a>(
    files: impl Iterator<Item = (&'a [u8], Tally)>,
    most: usize,
) -> Arc<[DirectoryView]> {
    let add = |sums: &mut Map<&'a [u8], (u64, Tally)>, path, (files, tally)| {
        let sum = sums.entry(path).or_default();
        sum.0 += files;
        sum.1 += tally;
    };
    let (mut own, mut sums) = Default::default();
    files.for_each(|(directory, tally)| add(&mut own, directory, (1, tally)));
    for (directory, sum) in own {
        ancestors(directory).for_each(|path| add(&mut sums, path, sum));
    }
    let parent = |path: &'a [u8]| ancestors(path).nth(1).filter(|it| sums[it].0 == sums[path].0);
    let passages = foldhash::HashSet::from_iter(sums.keys().filter_map(|path| parent(path)));
    let rank = |path: &'a [u8]| (Reverse((sums[path].1.rank(), sums[path].0)), path);
    let listed = sums.keys().copied().filter(|path| !passages.contains(path));
    let listed = foldhash::HashSet::from_iter(listed.k_smallest_by_key(most, |path| rank(path)));
    let route = |path: &&'a [u8]| {
        let mut route = Vec::from_iter(ancestors(path).filter(|it| listed.contains(it)).map(rank));
        route.reverse();
        route
    };
    let view = |route: Vec<(_, &[u8])>| {
        let (depth, path) = (route.len() - 1, route[route.len() - 1].1);
        let parent_bytes = depth.checked_sub(1).map_or(0, |above| route[above].1.len());
        DirectoryView {
            path: path.into(),
            files: sums[path].0,
            tally: sums[path].1,
            depth,
            parent_bytes,
        }
    };
    listed.iter().map(route).sorted().map(view).collect()
}

#[test]
fn a_tree_has_the_costliest_first_and_no_bare_passages() {
    let files = [("/srv/img/a/", 1), ("/srv/img/b/c/", 5), ("/srv/img/b/c/", 5), ("/etc/x/", 2)];
    let files =
        files.map(|(path, pages_read)| (path.as_bytes(), Tally { pages_read, ..Tally::default() }));
    let row = |it: &DirectoryView| {
        format!("{} {} {} {}", it.depth, it.name().escape_ascii(), it.files, it.tally.pages_read)
    };
    let rows = |most| Vec::from_iter(tree(files.into_iter(), most).iter().map(row));
    assert_eq!(rows(9), ["0 / 4 13", "1 srv/img/ 3 11", "2 b/c/ 2 10", "2 a/ 1 1", "1 etc/x/ 1 2"]);
    assert_eq!(rows(2), rows(9)[..2]);
}
