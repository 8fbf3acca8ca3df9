//! Recognising a user stack, or else copying it for the daemon to unwind.
//!
//! The daemon unwinds a stack once, and teaches the probe where its return addresses lay (a
//! shape) and what they hashed to. Hashing the same slots later gives the context.

use ampd_ebpf::{
    BULK_WORDS, Field, MAX_SLOTS, SHAPE_WAYS, Setting, Shape, StackCopy, context, kind, mix,
};
use aya_ebpf::helpers::generated::{bpf_loop, bpf_probe_read_kernel, bpf_probe_read_user};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{LruHashMap, PerCpuArray};

use crate::arch::Registers;
use crate::kernel::{Entries, Object, PAGE_SHIFT, opaque, setting};
use crate::threads::Thread;
use crate::{membership, ring};

const PAGE_BYTES: u64 = 1 << PAGE_SHIFT;
/// A guess at the depth of a stack whose top is unknown, such as a goroutine's.
const UNKNOWN_DEPTH: u64 = 28 << 10;
/// Anything further than this from the stack pointer is not this stack's top.
const MAX_DEPTH: u64 = 8 << 20;

#[map]
static SHAPES: LruHashMap<u64, Shape> = LruHashMap::with_max_entries(4096, 0);
#[map]
static STACKS: LruHashMap<u64, u64> = LruHashMap::with_max_entries(16_384, 0);
#[map]
static WORDS: PerCpuArray<[u64; BULK_WORDS]> = PerCpuArray::with_max_entries(1, 0);

/// The current context. `urgent` says that this call site is likely to be back soon.
#[inline(never)]
pub fn identify(thread: &Thread, urgent: bool) -> u64 {
    let registers = Registers::current();
    let (ip, sp) = (registers.ip(), registers.sp());
    if ip == 0 || sp == 0 {
        return context::KERNEL;
    }
    if registers.in_exec() {
        return context::EXEC;
    }
    let Some(process) = membership::process(thread.pid) else { return context::KERNEL };
    let site = mix(mix(process.image, ip), sp);
    for way in 0..SHAPE_WAYS {
        // SAFETY: an entry that is replaced meanwhile gives a hash that matches nothing.
        let Some(shape) = (unsafe { SHAPES.get(site.wrapping_add(way)) }) else { break };
        let start = mix(site, registers.frame_pointer() * u64::from(shape.uses_frame_pointer));
        // SAFETY: the value is a plain integer, copied at once.
        if let Some(&context) = unsafe { STACKS.get(hash_slots(shape, sp, start)) } {
            if let Some(counters) = ring::counters() {
                counters.recognised += 1;
            }
            return context;
        }
    }
    if copy(thread, site, urgent) { context::COPIED } else { context::OVERLOAD }
}

struct Walk {
    shape: &'static Shape,
    words: &'static [u64; BULK_WORDS],
    sp: u64,
    hash: u64,
}

#[inline(always)]
fn hash_slots(shape: &'static Shape, sp: u64, hash: u64) -> u64 {
    let Some(words) = WORDS.entry(0) else { return 0 };
    let bytes = opaque(u64::from(shape.bulk_words) * 8).min(BULK_WORDS as u64 * 8);
    // SAFETY: `bytes` is at most the size of `words`, and the helper checks the source.
    if unsafe { bpf_probe_read_user(words.as_mut_ptr().cast(), bytes as u32, sp as *const _) } != 0
    {
        return 0;
    }
    let mut walk = Walk { shape, words, sp, hash };
    // SAFETY: `hash_slot` has the signature that the helper calls, and `walk` outlives the call.
    unsafe { bpf_loop(shape.count.into(), hash_slot as *mut _, (&raw mut walk).cast(), 0) };
    walk.hash
}

#[inline(never)]
extern "C" fn hash_slot(index: u64, walk: &mut Walk) -> i64 {
    let slot = opaque(walk.shape.slots[index as usize % MAX_SLOTS].into());
    let mut word = 0;
    if let Some(copied) = walk.words.get(slot as usize) {
        word = *copied;
    } else {
        // SAFETY: `word` has the eight bytes to be written, and the helper checks the source.
        unsafe { bpf_probe_read_user((&raw mut word).cast(), 8, (walk.sp + slot * 8) as *const _) };
    }
    walk.hash = mix(walk.hash, word);
    0
}

/// Bytes from `sp` to the top of its stack. The thread library puts its own data at that top.
#[inline(always)]
fn depth(sp: u64) -> u64 {
    let task = Object::current_task().address();
    let to_thread_data = task.read::<u64>(Field::TaskThreadPointer).wrapping_sub(sp);
    let to_arguments = task.follow(Field::TaskMm).read::<u64>(Field::MmStartStack).wrapping_sub(sp);
    let nearest = to_thread_data.min(to_arguments);
    if nearest < MAX_DEPTH { nearest } else { UNKNOWN_DEPTH }
}

#[repr(C)]
struct Copy<const BYTES: usize> {
    header: StackCopy,
    bytes: [u8; BYTES],
}

#[inline(never)]
fn copy(thread: &Thread, site: u64, urgent: bool) -> bool {
    // Leave room for references, and for the stacks that matter more than a start-up fault's.
    if ring::backlog() > setting(Setting::CopyBacklog) >> u32::from(!urgent) {
        return false;
    }
    // A reservation must have a constant size.
    match depth(Registers::current().sp()) {
        0..=0x800 => copy_up_to::<0x800>(thread, site, urgent),
        0x801..=0x2000 => copy_up_to::<0x2000>(thread, site, urgent),
        0x2001..=0x8000 => copy_up_to::<0x8000>(thread, site, urgent),
        0x8001..=0x20000 => copy_up_to::<0x20000>(thread, site, urgent),
        _ => copy_up_to::<0x80000>(thread, site, urgent),
    }
}

#[inline(always)]
fn copy_up_to<const BYTES: usize>(thread: &Thread, site: u64, urgent: bool) -> bool {
    let flags = ring::wake_flags(ring::backlog(), BYTES as u64, urgent);
    let Some(mut entry) = ring::RECORDS.reserve::<Copy<BYTES>>(0) else { return false };
    // SAFETY: the reservation is ours until submitted, and any bytes are a valid `Copy`.
    let Copy { header, bytes } = unsafe { entry.assume_init_mut() };
    let registers = Registers::current();
    let (saved, size) = (header.registers.as_mut_ptr(), size_of_val(&header.registers));
    // SAFETY: `size` is the size of the destination, and the helper checks the source.
    unsafe { bpf_probe_read_kernel(saved.cast(), size as u32, registers.0.0.cast()) };
    header.kind = kind::STACK.into();
    header.pid = thread.pid;
    header.tid = thread.tid;
    header.site = site;
    header.length = fill(bytes, registers.sp()) as u32;
    entry.submit(flags);
    true
}

/// Copies as much of the stack as can be read, and returns how much that is.
#[inline(always)]
fn fill<const BYTES: usize>(bytes: &mut [u8; BYTES], sp: u64) -> u64 {
    let mut read = |length: u64| {
        let length = opaque(length).min(BYTES as u64) as u32;
        // SAFETY: `length` is at most the size of `bytes`, and the helper checks the source.
        unsafe { bpf_probe_read_user(bytes.as_mut_ptr().cast(), length, sp as *const _) == 0 }
    };
    let wanted = depth(sp).min(BYTES as u64);
    if read(wanted) {
        return wanted;
    }
    // A read fails whole if any page is absent, so find the first that is.
    let mut search = Search { sp, readable: 0 };
    let pages = (wanted + sp % PAGE_BYTES).div_ceil(PAGE_BYTES) as u32;
    // SAFETY: `try_page` has the signature that the helper calls, and `search` outlives the call.
    unsafe { bpf_loop(pages, try_page as *mut _, (&raw mut search).cast(), 0) };
    let readable = search.readable.min(wanted);
    if read(readable) { readable } else { 0 }
}

struct Search {
    sp: u64,
    readable: u64,
}

#[inline(never)]
extern "C" fn try_page(index: u64, search: &mut Search) -> i64 {
    let page = (search.sp / PAGE_BYTES + u64::from(index as u32)) * PAGE_BYTES;
    let mut byte = 0u8;
    // SAFETY: `byte` has room for the one byte, and the helper checks the source.
    if unsafe { bpf_probe_read_user((&raw mut byte).cast(), 1, page as *const _) } != 0 {
        return 1;
    }
    search.readable = page + PAGE_BYTES - search.sp;
    0
}
