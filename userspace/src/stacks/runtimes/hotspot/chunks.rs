//! The frames that a virtual thread left on the heap when it was parked.
//!
//! They lie in a list of `StackChunk` objects, much as they did on the stack, but with distances in place
//! of pointers. When the thread goes on, only the innermost few come back.

use ampd_policies::Map;

use super::classes::{self, References};
use super::structs::Vm;
use crate::stacks::unwind::Cursor;
use crate::stacks::unwind::arch::STACK_POINTER;

const MAX_CHUNKS: usize = 64;
/// The arguments of the outermost frame on the stack lie between it and its continuation.
const MAX_ARGUMENT_WORDS: u64 = 64;

pub struct Chunks {
    references: References,
    /// In a `Continuation`: its innermost chunk.
    tail: u64,
    fields: Map<String, u64>,
    /// Where a chunk's frames begin.
    start: u64,
}

impl Chunks {
    /// `sibling` is any class of the JDK's core.
    pub fn read(vm: Vm, sibling: u64) -> Option<Self> {
        let class = |name| classes::find(vm, sibling, name);
        let (continuation, chunk) =
            (class("jdk/internal/vm/Continuation")?, class("jdk/internal/vm/StackChunk")?);
        Some(Self {
            references: References::of(vm)?,
            tail: *classes::fields(vm, continuation)?.get("tail")?,
            fields: classes::fields(vm, chunk)?,
            start: vm.int(chunk, "Klass._layout_helper")? & !7,
        })
    }

    /// Where on the stack, just past its frames, a thread keeps its continuation.
    pub fn find_continuation(&self, vm: Vm, cursor: &Cursor) -> Option<u64> {
        let top = cursor.peek_register(STACK_POINTER)?;
        let owner =
            |object| self.follow(vm, self.references.follow(vm, object, self.tail)?, "cont");
        let mut slots = (0..MAX_ARGUMENT_WORDS).map(|word| top.wrapping_add(8 * word));
        slots.find(|&slot| cursor.peek(slot).is_some_and(|it| owner(it) == Some(it)))
    }

    /// The words in use in each of a continuation's chunks, from the two before its innermost frame.
    pub fn of(&self, vm: Vm, continuation: u64) -> Option<Vec<Vec<u64>>> {
        let tail = self.references.follow(vm, continuation, self.tail);
        let chunks = std::iter::successors(tail, |&it| self.follow(vm, it, "parent"));
        let words = |chunk: u64| {
            let number = |name| vm.memory.field(chunk, *self.fields.get(name)?, 4);
            let end =
                number("bottom").or_else(|| number("size")?.checked_sub(number("argsize")?))?;
            let first = number("sp")?.min(end).checked_sub(2)?;
            let bytes =
                vm.memory.bytes(chunk.wrapping_add(self.start + 8 * first), 8 * (end - first))?;
            Some(bytemuck::pod_collect_to_vec(&bytes))
        };
        chunks.take(MAX_CHUNKS).map(words).collect()
    }

    fn follow(&self, vm: Vm, chunk: u64, field: &str) -> Option<u64> {
        self.references.follow(vm, chunk, *self.fields.get(field)?)
    }
}
