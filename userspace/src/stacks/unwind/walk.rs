//! Walking a copied stack: by `.eh_frame`, else by frame pointer, else by a marked guess.

use ampd_ebpf::mix;
use ampd_policies::ContextId;

use super::arch::{Call, FRAME_POINTER, PROGRAM_COUNTER, STACK_POINTER, unsigned};
use super::cursor::{Cursor, Witness};
use super::folding::fold;
use super::place::{Origin, Place};
use super::runtime::{Runtime, Sample};
use super::space::{Code, Space};
use crate::events::{StackFailure, is_system_library};

const MAX_STEPS: usize = 32_768;
/// How many words to search for a return address in code with neither table nor frame pointer.
const SEARCH_WORDS: u64 = 128;
/// A call that led further than this before the program counter was to some other function.
const FUNCTION_BYTES: u64 = 1024;
/// A function that only makes a system call is no longer than this.
const WRAPPER_BYTES: u64 = 192;

#[derive(Default)]
pub struct Walk {
    pub places: Vec<Place>,
    pub failure: Option<StackFailure>,
    pub witness: Witness,
    /// Why a runtime's frames are missing, if they are.
    pub runtime_failure: Option<StackFailure>,
    /// The walk met an address in no known mapping, so newer mappings might take it further.
    pub met_unknown_address: bool,
}

impl Walk {
    pub fn of(space: &Space, runtimes: &mut [Box<dyn Runtime>], sample: &Sample) -> Self {
        let cursor = Cursor::new(&sample.registers, sample.stack);
        let mut walker = Walker { space, cursor, walk: Self::default() };
        let outcome = walker.run(runtimes, sample.faulted);
        let Self { mut places, failure: guessed, met_unknown_address, .. } = walker.walk;
        if sample.faulted {
            join_parts_of_library_call(&mut places);
        } else {
            join_ways_into_kernel(&mut places);
        }
        let refine = |runtime: &mut Box<dyn Runtime>| runtime.refine(&mut places, sample).err();
        let runtime_failure = runtimes.iter_mut().filter_map(refine).min();
        let (places, is_cut) = fold(places);
        let failure = is_cut.then_some(StackFailure::TooDeep).or(outcome.err()).or(guessed);
        let witness = walker.cursor.witness;
        Self { places, failure, witness, runtime_failure, met_unknown_address }
    }

    pub fn context(&self) -> ContextId {
        let seed = u64::from(self.failure.is_some()) + 1;
        ContextId(self.places.iter().filter_map(|place| place.identity).fold(seed, mix))
    }
}

struct Walker<'a> {
    space: &'a Space,
    cursor: Cursor<'a>,
    /// So far. It has a failure once a step was a guess.
    walk: Walk,
}

impl Walker<'_> {
    fn run(
        &mut self,
        runtimes: &mut [Box<dyn Runtime>],
        faulted: bool,
    ) -> Result<(), StackFailure> {
        let mut is_return_address = false;
        let mut came_by_frame_pointer = false;
        for step in 0..MAX_STEPS {
            let address = unsigned(self.cursor.register(PROGRAM_COUNTER)?);
            if address == 0 && step > 0 {
                return Ok(());
            }
            // A call may be its function's last instruction, so look just before a return address.
            let inside = u64::from(is_return_address);
            let mapping = self.space.find(address.wrapping_sub(inside));
            if mapping.is_none_or(|mapping| matches!(mapping.code, Code::Generated))
                && let Some(places) =
                    runtimes.iter_mut().find_map(|it| it.step(&mut self.cursor, address))
            {
                self.walk.places.extend(places?);
                (is_return_address, came_by_frame_pointer) = (true, false);
                continue;
            }
            let Some(mapping) = mapping else {
                self.walk.met_unknown_address = true;
                return Err(StackFailure::UnknownMapping);
            };
            let offset = (address - mapping.start).wrapping_add(mapping.offset);
            let (binary, row) = match &mapping.code {
                Code::Binary(binary) => (Some(binary), binary.table.row(offset - inside)),
                _ => (None, None),
            };
            let go = binary.filter(|_| step == 0).and_then(|it| it.go_leaf(offset));
            // Any load in a copying loop can be the one that faults; they are one context.
            let into_function =
                row.as_ref().map(|it| it.into_function).or(go.map(|it| it.into_function));
            let identity = mix(
                binary.map_or(0, |binary| binary.table.identity),
                offset.wrapping_sub(into_function.filter(|_| step == 0 && faulted).unwrap_or(0)),
            );
            self.walk.places.push(Place {
                origin: Origin::Machine { code: mapping.code.clone(), offset, is_return_address },
                identity: Some(identity),
                stack_pointer: self.cursor.peek_register(STACK_POINTER).unwrap_or(0),
            });

            is_return_address = true;
            if step > 0
                && binary.is_some_and(|it| runtimes.iter().any(|runtime| runtime.starts_stacks(it)))
            {
                return Ok(());
            } else if let Some((binary, row)) = binary.zip(row) {
                if !self.cursor.step(&binary.table, &row)? {
                    return Ok(());
                }
                is_return_address = !row.is_signal_frame;
                came_by_frame_pointer = false;
            } else if binary.is_some_and(|binary| binary.table.is_entry_code(offset))
                || (came_by_frame_pointer && self.cursor.peek_register(FRAME_POINTER) == Some(0))
            {
                return Ok(());
            } else {
                let may_lack_frame = step == 0 && go.is_none_or(|it| !it.has_frame);
                came_by_frame_pointer |= self.step_without_table(&mapping.code, may_lack_frame)?;
            }
        }
        Err(StackFailure::TooDeep)
    }

    /// Returns whether the step was by frame pointer.
    fn step_without_table(&mut self, code: &Code, is_leaf: bool) -> Result<bool, StackFailure> {
        let top = self.cursor.register(STACK_POINTER)?;
        if is_leaf
            && self.cursor.peek_leaf_return().and_then(|it| self.call_returning_to(it)).is_some()
        {
            self.cursor.return_from_leaf();
            return Ok(false);
        }
        let frame = self.cursor.peek_register(FRAME_POINTER).filter(|&frame| frame >= top);
        if let Some(caller) = frame.and_then(|frame| self.cursor.peek(frame.checked_add(8)?)) {
            if self.space.find(unsigned(caller)).is_some() {
                self.cursor.step_by_frame_pointer()?;
                return Ok(true);
            }
            self.walk.met_unknown_address = true;
        }
        let failure = match code {
            Code::Unreadable(_) => StackFailure::UnreadableBinary,
            _ => StackFailure::NoUnwindInfo,
        };
        let slot = self.guess_return_slot(top).ok_or(failure)?;
        self.walk.failure.get_or_insert(failure);
        self.cursor.return_through(slot);
        Ok(false)
    }

    /// Searches the stack for this frame's return address. Some that it finds are left over from
    /// earlier calls, so it prefers the one whose call led closest before the program counter.
    fn guess_return_slot(&self, top: u64) -> Option<u64> {
        let here = unsigned(self.cursor.peek_register(PROGRAM_COUNTER)?);
        let calls = (0..SEARCH_WORDS).map(|word| top.wrapping_add(word * 8)).filter_map(|slot| {
            let (address, call) = self.call_returning_to(self.cursor.peek(slot)?)?;
            let target = call.displacement.map(|by| address.wrapping_add_signed(by.into()));
            let distance = target.and_then(|target| here.checked_sub(target));
            Some((distance.filter(|&bytes| bytes < FUNCTION_BYTES).unwrap_or(u64::MAX), slot))
        });
        calls.min().map(|(_, slot)| slot)
    }

    /// The address in a word and the call before it, if it could be a return address.
    fn call_returning_to(&self, word: u64) -> Option<(u64, Call)> {
        let address = unsigned(word);
        let mapping = self.space.find(address)?;
        let Code::Binary(binary) = &mapping.code else { return None };
        Some((address, binary.call_before((address - mapping.start).wrapping_add(mapping.offset))?))
    }
}

/// The C library makes a call in another way once its process has a second thread. So only the
/// function that the program called counts. In a static binary that is the innermost, if it is small.
fn join_ways_into_kernel(places: &mut [Place]) {
    let is_in_library =
        |it: &&Place| it.in_binary().is_some_and(|it| is_system_library(&it.0.module.path));
    let inner = places.iter().take_while(is_in_library).count();
    let Some((called, inside)) = places.get_mut(..inner.max(1)).and_then(<[_]>::split_last_mut)
    else {
        return;
    };
    if let Some((binary, offset)) = called.in_binary()
        && let Some(row) = binary.table.row(offset.saturating_sub(1))
        && (inner > 0 || row.function_bytes <= WRAPPER_BYTES)
    {
        called.identity = Some(mix(binary.table.identity, offset - row.into_function));
        inside.iter_mut().for_each(|place| place.identity = None);
    }
}

/// A library's routine can jump between parts that each look like a function, as `memcpy` does on
/// processors without a fast `rep movsb`. Whichever part faults, one call of it is one context.
fn join_parts_of_library_call(places: &mut [Place]) {
    if let [leaf, caller, ..] = places
        && let Some(((library, _), (program, offset))) = leaf.in_binary().zip(caller.in_binary())
        && library.table.identity != program.table.identity
    {
        let is_fixed = || program.call_before(offset).is_some_and(|call| call.is_fixed);
        let (parts, key) = (&program.table.first_parts, (offset, library.table.identity));
        let known = parts.lock().get(&key).copied();
        let first = known.unwrap_or_else(|| {
            let first = leaf.identity.filter(|_| is_fixed());
            *parts.lock().entry(key).or_insert(first)
        });
        leaf.identity = first.or(leaf.identity);
    }
}

#[cfg(test)]
mod tests {
    use super::super::space::Mapping;
    use super::*;

    fn walk_generated_code(words: &[u64]) -> Walk {
        let mut space = Space::default();
        space.insert(Mapping { start: 0x1000, end: 0x2000, offset: 0x1000, code: Code::Generated });
        let mut registers = [0; super::super::arch::REGISTERS];
        registers[PROGRAM_COUNTER] = 0x1100;
        registers[STACK_POINTER] = 0x8000;
        registers[FRAME_POINTER] = 0x8008;
        let stack = bytemuck::cast_slice(words);
        Walk::of(&space, &mut [], &Sample { registers, stack, heap_frames: &[], faulted: false })
    }

    #[test]
    fn a_frame_pointer_chain_is_walked_and_its_slots_noted() {
        let walk = walk_generated_code(&[7, 0x8020, 0x1200, 7, 0, 0x1300]);
        let offset = |place: &Place| match place.origin {
            Origin::Machine { offset, .. } => offset,
            Origin::Named(..) => 0,
        };
        let offsets: Vec<u64> = walk.places.iter().map(offset).collect();
        assert_eq!((offsets, walk.failure), (vec![0x1100, 0x1200, 0x1300], None));
        let witness =
            Witness { slots: vec![2, 1, 5], uses_frame_pointer: true, ..Witness::default() };
        assert_eq!(walk.witness, witness);
    }

    #[test]
    fn a_chain_that_points_back_or_past_the_copy_is_incomplete() {
        for link in [0x8008, 0x9000, u64::MAX] {
            let walk = walk_generated_code(&[7, link, 0x1200]);
            assert_eq!((walk.places.len(), walk.failure), (2, Some(StackFailure::NoUnwindInfo)));
        }
    }
}
