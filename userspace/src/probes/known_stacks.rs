//! Teaching the probes a stack, so that they need not copy it again.

use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use ampd_ebpf::{MAX_SLOTS, SHAPE_WAYS, Shape, mix_stack_word};
use ampd_policies::{ContextId, Map};

use super::steering::Steering;
use crate::stacks::unwind::Witness;
use crate::stacks::unwind::arch::{FRAME_POINTER, HOST, REGISTERS, STACK_POINTER};

/// The table of call sites is emptied at this size; what the probes know stays true.
const MAX_SITES: usize = 14_000;
/// Copies that were already on their way do not cause the same lesson twice within this time.
const IN_FLIGHT: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Site {
    /// A hash of the shape in each way that is in use.
    shapes: Vec<u64>,
    replaced: usize,
    last_lesson: Option<(u64, Instant)>,
}

#[derive(Default)]
pub struct KnownStacks(Map<u64, Site>);

pub struct KnownStack<'a> {
    pub site: u64,
    pub context: ContextId,
    pub witness: &'a Witness,
    pub stack: &'a [u8],
    pub registers: [u64; REGISTERS],
}

impl KnownStacks {
    /// Teaches from a site's second copy on: most sites fault once, while a program starts.
    pub fn teach(&mut self, steering: &mut Steering, lesson: &KnownStack) {
        if self.0.len() >= MAX_SITES {
            self.0.clear();
        }
        let Some(site) = self.0.get_mut(&lesson.site) else {
            self.0.insert(lesson.site, Site::default());
            return;
        };
        let Some((shape, key)) = shape_of(lesson.witness).zip(key_of(lesson)) else { return };
        if site.last_lesson.is_some_and(|(last, at)| last == key && at.elapsed() < IN_FLIGHT) {
            return;
        }
        site.last_lesson = Some((key, Instant::now()));
        let hash = foldhash::fast::FixedState::default().hash_one(shape);
        let way = site.shapes.iter().position(|&known| known == hash).unwrap_or_else(|| {
            if site.shapes.len() < SHAPE_WAYS as usize {
                site.shapes.push(hash);
                return site.shapes.len() - 1;
            }
            site.replaced = (site.replaced + 1) % site.shapes.len();
            site.shapes[site.replaced] = hash;
            site.replaced
        });
        steering.teach_stack(key, lesson.context);
        steering.teach_shape(lesson.site.wrapping_add(way as u64), shape);
    }
}

/// None if the stack has too many frames for the probes to check. It is then copied every time.
fn shape_of(witness: &Witness) -> Option<Shape> {
    let mut slots = [0; MAX_SLOTS];
    for (index, &slot) in witness.slots.iter().enumerate() {
        *slots.get_mut(index)? = slot.try_into().ok()?;
    }
    Some(Shape {
        count: witness.slots.len() as u16,
        last_slot: slots.into_iter().max()?,
        uses_frame_pointer: witness.uses_frame_pointer.into(),
        uses_link: witness.uses_link.into(),
        slots,
    })
}

/// The hash that the probes will compute for this stack.
fn key_of(lesson: &KnownStack) -> Option<u64> {
    let sp = lesson.registers[STACK_POINTER];
    let frame_pointer =
        lesson.registers[FRAME_POINTER] * u64::from(lesson.witness.uses_frame_pointer);
    let link =
        HOST.link.filter(|_| lesson.witness.uses_link).map_or(0, |link| lesson.registers[link]);
    lesson.witness.slots.iter().try_fold(
        mix_stack_word(lesson.site ^ link, frame_pointer, sp),
        |hash, &slot| {
            let word = lesson.stack.get(slot as usize * 8..)?.first_chunk()?;
            Some(mix_stack_word(hash, u64::from_ne_bytes(*word), sp))
        },
    )
}
