//! Turns file offsets into functions and source lines.

mod binary;
mod debug_file;
pub mod debuginfod;
mod elf;
mod go;
mod image;
mod nesting;
mod perf_map;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use smart_default::SmartDefault;

use self::binary::Binary;
use self::debuginfod::Downloads;
pub use self::elf::{Elf, Segments};
pub use self::go::{GoLeaf, GoTable};
pub use self::perf_map::PerfMap;
use crate::events::{Frame, Name, NameFailure};
use crate::os::tracee::View;
use crate::support::{recent, resource_use};

/// Parsed binaries are dropped, least recently used first, past this count or this many bytes of
/// names and debug information. The one in use always stays.
const MAX_BINARIES: usize = 16;
const MAX_WEIGHT: u64 = 12 << 20;

/// Answers are all forgotten once there are this many.
const MAX_ANSWERS: usize = 7000;

/// Longer names, which templates produce, are cut.
const MAX_NAME_BYTES: usize = 1024;

/// A binary that a process has mapped.
#[derive(Clone, Debug)]
pub struct Module {
    /// Its path under the process's root.
    pub path: Name,
    pub file: Arc<File>,
    /// What the file was when the process mapped it.
    pub version: Version,
    pub build_id: Option<Box<[u8]>>,
    /// Where, and as whom, to look for its debug files.
    pub view: Arc<View>,
}

/// How many binaries have lacked names for each reason.
pub type Failures = Arc<Mutex<BTreeMap<NameFailure, u64>>>;

/// Names addresses. Whatever cannot be read or parsed gives a frame without a symbol.
#[derive(SmartDefault)]
pub struct Symbolizer {
    /// `None` remembers a failure.
    #[default(recent(MAX_BINARIES))]
    binaries: LruCache<Version, Option<Binary>>,
    answers: HashMap<(Version, u64), Option<Vec<Frame>>>,
    perf_map: PerfMap,
    downloads: Option<Downloads>,
    failures: Failures,
}

impl Symbolizer {
    /// It asks these debuginfod servers for what it cannot find.
    pub fn new(servers: &[String], failures: Failures) -> Self {
        Self { downloads: Downloads::start(servers), failures, ..Self::default() }
    }

    pub fn awaits_download(&self, module: &Module) -> bool {
        self.downloads
            .as_ref()
            .zip(module.build_id.as_ref())
            .is_some_and(|(it, id)| it.is_awaited(id))
    }

    /// Takes in the debug files that come within `patience`.
    pub fn take_downloads(&mut self, patience: Duration) {
        for outcome in self.downloads.iter_mut().flat_map(|it| it.take(patience)) {
            match outcome {
                Ok(()) => {
                    self.binaries.clear();
                    self.answers.clear();
                }
                Err(failure) => *self.failures.lock().entry(failure).or_default() += 1,
            }
        }
    }

    /// Works out the answers for many calls of [`Self::frames`], one binary at a time. Large ones
    /// would otherwise keep pushing each other out.
    pub fn look_ahead<'a>(&mut self, frames: impl Iterator<Item = (&'a Module, u64, bool)>) {
        let instructions = frames
            .map(|(module, offset, is_return)| (module, offset.saturating_sub(is_return.into())));
        let mut instructions = Vec::from_iter(instructions);
        instructions.sort_unstable_by_key(|&(module, offset)| (&module.path, offset));
        instructions.dedup_by_key(|&mut (module, offset)| (&module.path, offset));
        if self.answers.len() + instructions.len() > MAX_ANSWERS {
            self.answers.clear();
        }
        for (module, offset) in instructions.into_iter().take(MAX_ANSWERS) {
            self.named(module, offset);
        }
    }

    /// The functions at an offset, inlined ones first. There is always at least one.
    pub fn frames(&mut self, module: &Module, offset: u64, is_return_address: bool) -> Vec<Frame> {
        // A return address may already belong to the next line, or the next function.
        let instruction = offset.saturating_sub(is_return_address.into());
        let mut frames = self.named(module, instruction).unwrap_or_else(|| vec![Frame::default()]);
        for frame in &mut frames {
            (frame.module, frame.offset) = (module.path.clone(), offset);
        }
        frames
    }

    /// Names generated code from the process's perf map. The offset is within the function, since
    /// the address means nothing in another run.
    pub fn jit_frame(&mut self, view: &View, address: u64) -> Frame {
        let (name, offset) =
            PerfMap::open(view).and_then(|file| self.perf_map.look_up(&file, address)).unzip();
        generated_frame(name.as_deref(), offset.unwrap_or(0))
    }

    /// Gives back the memory and descriptors of parsed files. Answers already found are kept.
    pub fn release(&mut self) {
        self.binaries.clear();
        self.perf_map = PerfMap::default();
        resource_use::return_free_memory();
    }

    fn named(&mut self, module: &Module, offset: u64) -> Option<Vec<Frame>> {
        let key = module.version;
        if let Some(answer) = self.answers.get(&(key, offset)) {
            return answer.clone();
        }
        let answer = self.look_up(module, offset);
        // Checked afterwards, since it could be written over while it is read.
        let answer = answer.filter(|_| key.is_still_in(&module.file));
        if self.answers.len() == MAX_ANSWERS {
            self.answers.clear();
        }
        self.answers.insert((key, offset), answer.clone());
        answer
    }

    fn look_up(&mut self, module: &Module, offset: u64) -> Option<Vec<Frame>> {
        let was_malformed =
            matches!(self.binaries.peek(&module.version), Some(Some(it)) if it.is_malformed);
        let binary =
            self.binaries.get_or_insert_mut(module.version, || Binary::load(module)).as_mut()?;
        let frames = binary.frames(module, offset, self.downloads.as_ref());
        if binary.is_malformed && !was_malformed {
            *self.failures.lock().entry(NameFailure::MalformedTable).or_default() += 1;
        }
        if frames.is_none() && binary.lacks_names {
            self.downloads.iter_mut().zip(&module.build_id).for_each(|(it, id)| it.ask(id));
        }
        while self.binaries.len() > 1 && self.weight() > MAX_WEIGHT {
            self.binaries.pop_lru();
        }
        frames
    }

    fn weight(&self) -> u64 {
        self.binaries.iter().filter_map(|(_, binary)| binary.as_ref()).map(Binary::weight).sum()
    }
}

/// A file's contents, as far as its inode tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Version {
    inode: (u64, u64),
    length: u64,
    written: (i64, i64),
    changed: (i64, i64),
}

impl Version {
    pub fn of(file: &File) -> Option<Self> {
        let found = file.metadata().ok()?;
        Some(Self {
            inode: (found.dev(), found.ino()),
            length: found.len(),
            written: (found.mtime(), found.mtime_nsec()),
            changed: (found.ctime(), found.ctime_nsec()),
        })
    }

    /// Deleting or renaming a file changes its inode, but not its contents.
    fn is_still_in(self, file: &File) -> bool {
        Self::of(file).is_some_and(|now| (now.length, now.written) == (self.length, self.written))
    }
}

pub fn shortened(name: &str) -> Arc<str> {
    name[..name.floor_char_boundary(MAX_NAME_BYTES)].into()
}

pub fn generated_frame(name: Option<&str>, offset: u64) -> Frame {
    Frame { module: b"[jit]"[..].into(), offset, symbol: name.map(shortened), ..Frame::default() }
}
