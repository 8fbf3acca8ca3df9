//! Teaching the probes a stack, so that they need not copy it again.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::{Duration, Instant};

use ampd_ebpf::{MAX_SLOTS, SHAPE_WAYS, Shape, mix_stack_word};
use ampd_policies::ContextId;
use lru::LruCache;
use smart_default::SmartDefault;

use super::steering::Steering;
use crate::stacks::unwind::arch::{FRAME_POINTER, HOST, STACK_POINTER};
use crate::stacks::unwind::{Sample, Witness};

const MAX_SITES: usize = 14_000;
/// Copies that were already on their way do not teach the same stack twice within this time.
const IN_FLIGHT: Duration = Duration::from_millis(20);
/// How long a stack stays known if part of it lies where the probes cannot check it.
const BRIEFLY: Duration = Duration::from_millis(20);

#[derive(Default)]
struct Site {
    /// A hash of the shape in each way that is in use.
    shapes: Vec<u64>,
    replaced: usize,
    last_taught: Option<(u64, Instant)>,
}

#[derive(SmartDefault)]
pub struct KnownStacks {
    #[default(crate::support::recent(MAX_SITES))]
    sites: LruCache<u64, Site>,
    /// The keys of those that are known only briefly, oldest first.
    brief: VecDeque<(Instant, u64)>,
}

/// A stack that has been unwound: where its return addresses lay, and what they hash to.
pub struct KnownStack {
    site: u64,
    context: ContextId,
    shape: Shape,
    key: u64,
    is_partial: bool,
}

impl KnownStack {
    pub fn of(site: u64, context: ContextId, witness: &Witness, sample: &Sample) -> Option<Self> {
        let (shape, key) = (shape_of(witness)?, key_of(site, witness, sample)?);
        Some(Self { site, context, shape, key, is_partial: witness.is_partial })
    }
}

impl KnownStacks {
    /// Unless `at_once`, teaches from a site's second copy on: most fault once, while a program starts.
    pub fn teach(&mut self, steering: &mut Steering, stack: &KnownStack, at_once: bool) {
        let KnownStack { context, shape, key, .. } = *stack;
        let is_too_soon = !at_once && !self.sites.contains(&stack.site);
        let site = self.sites.get_or_insert_mut(stack.site, Site::default);
        if is_too_soon {
            return;
        }
        if site.last_taught.is_some_and(|(last, at)| last == key && at.elapsed() < IN_FLIGHT) {
            return;
        }
        site.last_taught = Some((key, Instant::now()));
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
        steering.teach_stack(key, context, stack.site.wrapping_add(way as u64), shape);
        self.brief.extend(stack.is_partial.then(|| (Instant::now(), key)));
    }

    pub fn forget_old(&mut self, steering: &mut Steering) {
        while let Some((_, key)) = self.brief.pop_front_if(|it| it.0.elapsed() > BRIEFLY) {
            steering.forget_stack(key);
        }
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
fn key_of(site: u64, witness: &Witness, Sample { registers, stack, .. }: &Sample) -> Option<u64> {
    let sp = registers[STACK_POINTER];
    let frame_pointer = registers[FRAME_POINTER] * u64::from(witness.uses_frame_pointer);
    let link = HOST.link.filter(|_| witness.uses_link).map_or(0, |link| registers[link]);
    witness.slots.iter().try_fold(mix_stack_word(site ^ link, frame_pointer, sp), |hash, &slot| {
        let word = stack.get(slot as usize * 8..)?.first_chunk()?;
        Some(mix_stack_word(hash, u64::from_ne_bytes(*word), sp))
    })
}
