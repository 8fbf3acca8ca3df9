//! Many paths in little memory, with each directory stored once.

use std::sync::Arc;

use ampd_policies::Map;

/// A position at which there is none.
pub const NO_PATH: u32 = u32::MAX;

/// A record is its directory's position, a length and the rest of the path. A directory is a record
/// with no directory. Nothing is ever removed, so its owner copies what it needs to a new one.
#[derive(Clone, Debug, Default)]
pub struct PathStore {
    records: Vec<u8>,
    /// By hash of the directory. A collision only costs a second copy.
    directories: Map<u64, u32>,
}

impl PathStore {
    const HEADER: usize = 6;

    /// Returns where to find it again.
    pub fn add(&mut self, path: &[u8]) -> u32 {
        let split = path.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1);
        let (directory, name) = path.split_at(split);
        let hash = std::hash::BuildHasher::hash_one(self.directories.hasher(), directory);
        let known = self.directories.get(&hash).copied();
        let known = known.filter(|&at| self.record(at).is_some_and(|(_, text)| text == directory));
        let Some(parent) = known.or_else(|| self.append(NO_PATH, directory)) else {
            return NO_PATH;
        };
        self.directories.insert(hash, parent);
        self.append(parent, name).unwrap_or(NO_PATH)
    }

    /// Adds the path that `old` has at `at`. That is how a store is compacted.
    pub fn carry_over(&mut self, old: &Self, at: u32) -> u32 {
        old.get(at).map_or(NO_PATH, |path| self.add(&path))
    }

    pub fn get(&self, at: u32) -> Option<Arc<[u8]>> {
        let (parent, name) = self.record(at)?;
        Some(self.record(parent)?.1.iter().chain(name).copied().collect())
    }

    /// The directory of the path at `at`, with its last slash.
    pub fn directory(&self, at: u32) -> Option<&[u8]> {
        Some(self.record(self.record(at)?.0)?.1)
    }

    pub fn bytes(&self) -> usize {
        self.records.len() + self.directories.capacity() * size_of::<(u64, u32)>()
    }

    fn append(&mut self, parent: u32, text: &[u8]) -> Option<u32> {
        let length = u16::try_from(text.len()).ok()?;
        let at = u32::try_from(self.records.len()).ok()?;
        self.records.extend(parent.to_ne_bytes());
        self.records.extend(length.to_ne_bytes());
        self.records.extend(text);
        Some(at)
    }

    fn record(&self, at: u32) -> Option<(u32, &[u8])> {
        let record = self.records.get(at as usize..)?;
        let (&[a, b, c, d, low, high], text) = record.split_first_chunk::<{ Self::HEADER }>()?;
        Some((u32::from_ne_bytes([a, b, c, d]), &text[..u16::from_ne_bytes([low, high]).into()]))
    }
}
