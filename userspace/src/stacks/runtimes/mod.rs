//! Language runtimes, whose frames a native stack does not show.
//!
//! Each has a folder that implements [`Runtime`], and a function in [`RECOGNISERS`].

mod hotspot;
mod memory;
mod perf_map;
mod python;
#[cfg(test)]
mod testing;
mod unsupported;

use self::perf_map::PerfMapped;
use super::symbols::Elf;
use super::unwind::{Binary, Code, Mapping, Runtime};
use crate::support::text::base_name;

type Recogniser = fn(&Loaded) -> Option<Box<dyn Runtime>>;

const RECOGNISERS: [Recogniser; 3] = [python::recognise, hotspot::recognise, perf_map::recognise];

/// A binary, as one process has loaded it.
struct Loaded<'a> {
    pid: u32,
    binary: &'a Binary,
    mapping: &'a Mapping,
}

impl Loaded<'_> {
    /// Whether it has this name, with or without a version after it.
    fn is_named(&self, name: &str) -> bool {
        let rest = base_name(&self.binary.module.path).strip_prefix(name.as_bytes());
        rest.is_some_and(|rest| rest.first().is_none_or(|&next| b"0123456789.-".contains(&next)))
    }

    /// Where each of these symbols lies in the process.
    fn symbols<const N: usize>(&self, names: [&str; N]) -> Option<[Option<u64>; N]> {
        // The ends of a mapping can lie in other segments.
        let middle = (self.mapping.end - self.mapping.start) / 2;
        let linked = self.binary.table.segments.address_of(self.mapping.offset + middle)?;
        let bias = (self.mapping.start + middle).wrapping_sub(linked);
        let addresses = Elf::parse(self.binary.module.file.clone())?.symbols(names);
        Some(addresses.map(|address| Some(address?.wrapping_add(bias))))
    }
}

/// The runtimes of one process. The last names any generated code from a perf map.
pub struct Runtimes {
    pub all: Vec<Box<dyn Runtime>>,
    /// The binaries that have proved to be one.
    binaries: Vec<u64>,
}

impl Runtimes {
    pub fn new(pid: u32) -> Self {
        Self { all: vec![Box::new(PerfMapped::new(pid))], binaries: Vec::new() }
    }

    /// Takes in a new mapping of code.
    pub fn meet(&mut self, pid: u32, mapping: &Mapping) {
        let Code::Binary(binary) = &mapping.code else { return };
        let loaded = Loaded { pid, binary, mapping };
        if !self.binaries.contains(&binary.table.identity)
            && let Some(runtime) = RECOGNISERS.iter().find_map(|recognise| recognise(&loaded))
        {
            self.binaries.push(binary.table.identity);
            self.all.insert(0, runtime);
        }
    }

    pub fn is_managed(&self) -> bool {
        !self.binaries.is_empty()
    }

    pub fn for_child(&self, pid: u32) -> Self {
        let all = self.all.iter().filter_map(|runtime| runtime.for_child(pid)).collect();
        Self { all, binaries: self.binaries.clone() }
    }
}
