//! A runtime whose frames cannot be read: its stacks stay native, and the user is told why.

use crate::events::StackFailure;
use crate::stacks::unwind::place::Place;
use crate::stacks::unwind::{Runtime, Sample};

pub struct Unsupported {
    pub binary: u64,
    pub note: Option<String>,
}

impl Runtime for Unsupported {
    fn refine(&mut self, places: &mut Vec<Place>, _: &Sample) -> Result<(), StackFailure> {
        let mut binaries = places.iter().filter_map(Place::in_binary);
        match binaries.any(|(binary, _)| binary.table.identity == self.binary) {
            true => Err(StackFailure::UnknownRuntime),
            false => Ok(()),
        }
    }

    fn for_child(&self, _: u32) -> Option<Box<dyn Runtime>> {
        Some(Box::new(Self { binary: self.binary, note: None }))
    }

    fn take_note(&mut self) -> Option<String> {
        self.note.take()
    }
}
