//! Recognising a user stack.
//!
//! The daemon unwinds a stack once, and teaches the probe where its return addresses lay (a
//! shape) and what they hashed to. Hashing the same slots later gives the context.

use ampd_ebpf::{MAX_SLOTS, SHAPE_WAYS, Shape, context, copy, mix, mix_stack_word};
use aya_ebpf::helpers::generated::bpf_loop;
use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;

use crate::arch::Registers;
use crate::threads::Thread;
use crate::user_stack::{Reader, depth, lease_buffer};
use crate::{copies, membership, python, ring};

#[map]
static SHAPES: LruHashMap<u64, Shape> = LruHashMap::with_max_entries(4096, 0);
#[map]
static STACKS: LruHashMap<u64, u64> = LruHashMap::with_max_entries(16_384, 0);

/// The current context. `urgent` says that this call site is likely to be back soon.
#[inline(always)]
pub fn identify(thread: &Thread, urgent: bool) -> u64 {
    identify_as(thread, if urgent { copy::URGENT } else { 0 })
}

/// The same, with bits from [`copy`].
#[inline(always)]
pub fn identify_as(thread: &Thread, flags: u16) -> u64 {
    identify_stack(thread.pid, thread.tid, flags.into())
}

/// The same for a record of this kind about `file`, unless the call at `site` has already told.
#[inline(always)]
pub fn identify_once(thread: &Thread, site: u64, (kind, file): (u8, u64), urgent: bool) -> u64 {
    let known = &thread.recognised;
    let differs = (known.site ^ site) | (known.kind ^ u64::from(kind)) | (known.file ^ file);
    // The daemon learns a stack from its second copy.
    let is_known = differs == 0 && known.context >= context::TICKETS.end;
    if is_known { known.context } else { identify(thread, urgent) }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn identify_stack(pid: u32, tid: u32, flags: u32) -> u64 {
    let registers = Registers::current();
    let (ip, sp) = (registers.ip(), registers.sp());
    if ip == 0 || sp == 0 {
        return context::KERNEL;
    }
    if registers.in_exec() {
        return context::EXEC;
    }
    let Some(process) = membership::process(pid) else { return context::KERNEL };
    // By depth, not address, so that what one thread teaches serves the others.
    let image = process.image ^ u64::from(flags as u16 & copy::HANDOFF);
    let mut site = mix(mix(image, ip), depth(sp).unwrap_or(sp));
    let python = python::walk(pid, tid);
    if let Some(walk) = &python {
        site = mix(site, walk.hash);
    }
    for way in 0..SHAPE_WAYS {
        match recognise(site, way) {
            NO_SHAPE => break,
            NO_MATCH => {}
            context => return context,
        }
    }
    if flags as u16 == copy::HANDOFF {
        return context::OVERLOAD;
    }
    copies::send_stack(pid, tid, site, flags, python.is_some().into())
}

/// No context has these IDs.
const NO_SHAPE: u64 = 0;
const NO_MATCH: u64 = 1;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn recognise(site: u64, way: u64) -> u64 {
    // SAFETY: an entry that is replaced meanwhile gives a hash that matches nothing.
    let Some(shape) = (unsafe { SHAPES.get(site.wrapping_add(way)) }) else { return NO_SHAPE };
    let registers = Registers::current();
    let frame_pointer = registers.frame_pointer() * u64::from(shape.uses_frame_pointer);
    let link = registers.link() * u64::from(shape.uses_link);
    let start = mix_stack_word(site ^ link, frame_pointer, registers.sp());
    // SAFETY: the value is a plain integer, copied at once.
    let found = unsafe { STACKS.get(hash_slots(shape, registers.sp(), start)) };
    let Some(&context) = found else { return NO_MATCH };
    if let Some(counters) = ring::counters() {
        counters.recognised += 1;
    }
    context
}

struct Walk<'a> {
    shape: &'static Shape,
    stack: Reader<'a>,
    hash: u64,
}

#[inline(always)]
fn hash_slots(shape: &'static Shape, sp: u64, hash: u64) -> u64 {
    let Some(mut buffer) = lease_buffer() else { return 0 };
    let mut walk =
        Walk { shape, stack: Reader::new(&mut buffer, sp, shape.last_slot.into()), hash };
    // SAFETY: `hash_slot` has the signature that the helper calls, and `walk` outlives the call.
    unsafe { bpf_loop(shape.count.into(), hash_slot as *mut _, (&raw mut walk).cast(), 0) };
    walk.hash
}

#[inline(never)]
extern "C" fn hash_slot(index: u64, walk: &mut Walk) -> i64 {
    let word = walk.stack.word(walk.shape.slots[index as usize % MAX_SLOTS].into());
    walk.hash = mix_stack_word(walk.hash, word, walk.stack.sp);
    0
}
