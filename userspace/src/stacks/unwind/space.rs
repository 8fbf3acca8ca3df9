//! Where code lies in a process.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::arch::{CALL_BYTES, Call, HOST};
use super::table::Table;
use crate::events::Name;
use crate::os::tracee::View;
use crate::stacks::symbols::{GoLeaf, Module};

/// A process's lowest mapping is forgotten when it has more than this.
const MAX_MAPPINGS: usize = 4096;

pub struct Binary {
    pub module: Arc<Module>,
    pub table: Arc<Table>,
}

impl Binary {
    /// The call that ends at `offset`, if there is one.
    pub fn call_before(&self, offset: u64) -> Option<Call> {
        let mut code = [0; CALL_BYTES];
        self.module.file.read_exact_at(&mut code, offset.checked_sub(CALL_BYTES as u64)?).ok()?;
        (HOST.call_ending)(&code)
    }

    /// Go has no `.eh_frame`, and its functions that call no others may have no frame pointer.
    pub fn go_leaf(&self, offset: u64) -> Option<GoLeaf> {
        self.table.go.as_ref()?.leaf(&self.module.file, self.table.segments.address_of(offset)?)
    }
}

#[derive(Clone)]
pub enum Code {
    Binary(Arc<Binary>),
    /// A file that could not be opened or parsed.
    Unreadable(Name),
    /// Anonymous memory.
    Generated,
}

#[derive(Clone)]
pub struct Mapping {
    pub start: u64,
    pub end: u64,
    /// The offset in the file of `start`.
    pub offset: u64,
    pub code: Code,
}

/// The executable mappings of a process, sorted.
#[derive(Clone, Default)]
pub struct Space(Vec<Mapping>);

impl Space {
    /// Adds a mapping in place of any that it overlaps.
    pub fn insert(&mut self, mapping: Mapping) {
        if self.0.len() >= MAX_MAPPINGS {
            self.0.remove(0);
        }
        let from = self.0.partition_point(|other| other.end <= mapping.start);
        let to = self.0.partition_point(|other| other.start < mapping.end);
        self.0.splice(from..to.max(from), [mapping]);
    }

    pub fn retain(&mut self, keep: impl FnMut(&Mapping) -> bool) {
        self.0.retain(keep);
    }

    pub fn find(&self, address: u64) -> Option<&Mapping> {
        let candidate = self.0.get(self.0.partition_point(|mapping| mapping.end <= address))?;
        (candidate.start <= address).then_some(candidate)
    }
}

/// What a process may open at this moment, since it may have given up privileges. One that has
/// ended gets the least.
pub fn present_view(pid: u32) -> Arc<View> {
    Arc::new(View::of(pid).unwrap_or_else(|_| View::host()))
}
