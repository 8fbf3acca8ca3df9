//! Real runtimes, and damaged views of their memory, for the readers' tests.

use std::cell::RefCell;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use super::Loaded;
use super::memory::{Memory, Target};
use crate::os::maps;
use crate::stacks::unwind::{Binaries, Code, Mapping};

/// Memory in which one read in `rarity` has a byte changed.
pub struct Mutated<'a> {
    pub memory: &'a Target,
    pub rarity: u32,
    pub rng: RefCell<fastrand::Rng>,
}

impl Memory for Mutated<'_> {
    fn fill(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        self.memory.fill(address, bytes)?;
        let mut rng = self.rng.borrow_mut();
        if !bytes.is_empty() && rng.u32(..self.rarity) == 0 {
            bytes[rng.usize(..bytes.len())] = [0, 0xff, 0x80, rng.u8(..)][rng.usize(..4)];
        }
        Some(())
    }
}

/// A program that has printed one line, and waits until this is dropped.
pub struct Waiting {
    pub child: Child,
    pub line: String,
}

impl Waiting {
    /// None if the program is not installed, which CI does not allow.
    pub fn start(command: &mut Command) -> Option<Self> {
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        assert!(child.is_ok() || std::env::var_os("CI").is_none(), "cannot run {command:?}");
        let mut child = child.inspect_err(|_| eprintln!("SKIPPED: no {command:?}")).ok()?;
        let mut line = String::new();
        BufReader::new(child.stdout.take()?).read_line(&mut line).unwrap();
        Some(Self { child, line })
    }

    /// What `find` makes of the first of its binaries that it makes anything of.
    pub(super) fn find<T>(&self, find: fn(&Loaded) -> Option<T>) -> T {
        let (pid, binaries) = (self.child.id(), Binaries::default());
        let maps = maps::read(pid);
        let found = maps::parse(&maps).filter(|line| line.executable).find_map(|line| {
            let file = File::open(str::from_utf8(line.path).ok()?).ok();
            let code = binaries.code(line.path.into(), file, pid);
            let mapping = Mapping { start: line.start, end: line.end, offset: line.offset, code };
            let Code::Binary(binary) = &mapping.code else { return None };
            find(&Loaded { pid, binary, mapping: &mapping })
        });
        found.expect("a runtime")
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }
}
