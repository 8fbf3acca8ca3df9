//! The HotSpot JVM, 17 to 26.
//!
//! Its frames are on the native stack, but for those of parked virtual threads. An interpreted one holds its method and bytecode. A
//! compiled one has a size that is fixed for its code, and scopes that give what was inlined.

mod buffers;
mod chunks;
mod classes;
mod code_cache;
mod frames;
mod method;
mod stream;
mod structs;
#[cfg(test)]
mod tests;

use self::frames::Frames;
use self::structs::SYMBOLS;
use super::Loaded;
use super::memory::Target;
use crate::events::StackFailure;
use crate::stacks::unwind::place::{Place, discount};
use crate::stacks::unwind::{Cursor, Runtime, Sample, Step};

struct HotSpot {
    binary: u64,
    symbols: Vec<u64>,
    memory: Target,
    /// Read at the first generated frame, since the JVM has set itself up by then.
    /// An error says what JVM it is, until the user has been told.
    frames: Option<Result<Frames, Option<String>>>,
}

pub(super) fn recognise(loaded: &Loaded) -> Option<Box<dyn Runtime>> {
    let (binary, symbols) = (loaded.binary.table.identity, symbols_of(loaded)?);
    let memory = Target::of(loaded.pid);
    Some(Box::new(HotSpot { binary, symbols, memory, frames: None }))
}

fn symbols_of(loaded: &Loaded) -> Option<Vec<u64>> {
    loaded.is_named("libjvm.so").then(|| loaded.symbols(SYMBOLS))??.into_iter().collect()
}

impl Runtime for HotSpot {
    fn step(&mut self, cursor: &mut Cursor, address: u64) -> Option<Step> {
        if self.frames.is_none() {
            self.frames = Frames::read(&self.memory, &self.symbols).map(|it| it.map_err(Some));
        }
        self.frames.as_mut()?.as_mut().ok()?.step(&self.memory, cursor, address)
    }

    fn refine(&mut self, places: &mut Vec<Place>, sample: &Sample) -> Result<(), StackFailure> {
        if matches!(self.frames, Some(Err(_))) {
            return Err(StackFailure::UnknownRuntime);
        }
        if places.iter().any(|place| place.frame().is_some()) {
            discount(places, self.binary);
            if sample.faulted {
                buffers::discount_tower(places);
            }
        }
        Ok(())
    }

    /// A JVM forks only to start another program.
    fn for_child(&self, _: u32) -> Option<Box<dyn Runtime>> {
        None
    }

    fn take_note(&mut self) -> Option<String> {
        let what = self.frames.as_mut()?.as_mut().err()?.take()?;
        Some(format!(
            "ampd cannot read the frames of {what}. From Java 17, to see its compiled methods, start \
             it with -XX:+PreserveFramePointer, and run `jcmd PID Compiler.perfmap`."
        ))
    }
}
