//! Reading the current thread's user stack.

use ampd_ebpf::{BULK_WORDS, Field};
use aya_ebpf::helpers::generated::bpf_probe_read_user;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;

use crate::kernel::{Object, Pointer, opaque};
use crate::scratch::{Lease, Scratch};

/// Anything further than this from the stack pointer is not this stack's top.
const MAX_DEPTH: u64 = 8 << 20;

#[map]
static WORDS: PerCpuArray<Scratch<[u64; BULK_WORDS]>> = PerCpuArray::with_max_entries(1, 0);

/// Copies the first words of the stack to this processor's buffer.
#[inline(always)]
pub fn read_words(sp: u64, count: u64) -> Option<Lease<[u64; BULK_WORDS]>> {
    let mut words = Lease::take(&WORDS)?;
    let bytes = opaque(count * 8).min(BULK_WORDS as u64 * 8) as u32;
    // SAFETY: `bytes` is at most the size of `words`, and the helper checks the source.
    let error = unsafe { bpf_probe_read_user(words.as_mut_ptr().cast(), bytes, sp as *const _) };
    (error == 0).then_some(words)
}

/// Bytes from `sp` to the top of its stack. The thread library puts its own data at that top.
#[inline(always)]
pub fn depth(sp: u64) -> Option<u64> {
    Some(distance_to_top(sp)).filter(|&nearest| nearest < MAX_DEPTH)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn distance_to_top(sp: u64) -> u64 {
    let task = Object::current_task();
    let to_thread_data = task.load::<u64>(Field::TaskThreadPointer).wrapping_sub(sp);
    let to_arguments = task.follow(Field::TaskMm).load::<u64>(Field::MmStartStack).wrapping_sub(sp);
    to_thread_data.min(to_arguments)
}
