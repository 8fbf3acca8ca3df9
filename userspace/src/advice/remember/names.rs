//! Matching the files that the target uses to those that are remembered.
//!
//! A file goes by its path, since a deploy or a new mount changes its inode. If a file turns up
//! under another directory, as with a new release or mount point, its neighbours are sought there.

use std::collections::HashSet;

use ampd_policies::{FileId, Map};

use super::format::file_key;
use crate::events::Name;
use crate::support::text::base_name;

/// At this many files, those that are not worth remembering are forgotten.
const MAX_FILES: usize = 228_000;
const MAX_MOVES: usize = 16;

/// A file that the target has used.
#[derive(Clone, Copy)]
pub struct Keys {
    /// For its path in this run.
    pub present: FileId,
    /// For its remembered path, if it has one.
    pub remembered: Option<FileId>,
}

#[derive(Default)]
pub struct Names {
    keys: Map<FileId, Keys>,
    /// The paths of this run.
    pub paths: Map<FileId, Name>,
    remembered: Map<FileId, Name>,
    /// The remembered file with each last name, or None where several have it.
    by_base_name: Map<FileId, Option<FileId>>,
    /// Directories as they were remembered and as they are now, the latest last.
    pub moves: Vec<(Name, Name)>,
}

impl Names {
    /// Takes these paths for the remembered ones.
    pub fn recall(&mut self, paths: Map<FileId, Name>) {
        (self.by_base_name, self.moves) = Default::default();
        for (&key, path) in &paths {
            let entry = self.by_base_name.entry(file_key(base_name(path)));
            entry.and_modify(|only| *only = None).or_insert(Some(key));
        }
        for keys in self.keys.values_mut() {
            keys.remembered = paths.contains_key(&keys.present).then_some(keys.present);
        }
        self.remembered = paths;
    }

    pub fn keys(&self, file: FileId) -> Option<Keys> {
        self.keys.get(&file).copied()
    }

    /// Takes in the path of a file that the target has used.
    pub fn meet(&mut self, file: FileId, path: &Name) -> Keys {
        let present = file_key(path);
        let keys = Keys { present, remembered: self.find(path) };
        self.paths.insert(present, path.clone());
        self.keys.insert(file, keys);
        keys
    }

    pub fn is_full(&self) -> bool {
        self.keys.len() >= MAX_FILES
    }

    /// Keeps only the files with these keys, and returns those to be described again.
    pub fn keep(&mut self, kept: &HashSet<FileId>) -> impl Iterator<Item = FileId> + use<'_> {
        self.paths.retain(|key, _| kept.contains(key));
        // One path may have had any number of inodes, so all are asked for again.
        self.keys.drain().map(|(file, _)| file)
    }

    /// Where a remembered file may be now, the likeliest first.
    pub fn places_of(&self, key: FileId) -> Vec<Name> {
        let Some(path) = self.remembered.get(&key) else { return Vec::new() };
        let moved = self.moves.iter().rev().filter_map(|(old, new)| rebase(path, old, new));
        moved.map(Name::from).chain([path.clone()]).collect()
    }

    fn find(&mut self, path: &[u8]) -> Option<FileId> {
        let moved = self.moves.iter().filter_map(|(old, new)| rebase(path, new, old));
        let mut keys = [file_key(path)].into_iter().chain(moved.map(|path| file_key(&path)));
        if let Some(key) = keys.find(|key| self.remembered.contains_key(key)) {
            return Some(key);
        }
        let namesake = (*self.by_base_name.get(&file_key(base_name(path)))?)?;
        // A namesake that is in use itself has not moved.
        if self.moves.len() >= MAX_MOVES || self.paths.contains_key(&namesake) {
            return None;
        }
        let old = self.remembered.get(&namesake)?;
        let [old_parts, new_parts] = [&**old, path].map(|it| it.rsplit(|&byte| byte == b'/'));
        let shared = old_parts.zip(new_parts).take_while(|(old, new)| old == new);
        let tail: usize = shared.map(|(part, _)| part.len() + 1).sum();
        let [old, new] = [&**old, path].map(|it| it[..it.len().saturating_sub(tail)].into());
        self.moves.push((old, new));
        Some(namesake)
    }
}

fn rebase(path: &[u8], from: &[u8], to: &[u8]) -> Option<Vec<u8>> {
    let rest = path.strip_prefix(from).filter(|rest| rest.starts_with(b"/"))?;
    Some([to, rest].concat())
}
