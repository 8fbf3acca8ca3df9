//! Reading the current thread's user stack.

use ampd_ebpf::Field;
use aya_ebpf::helpers::generated::bpf_probe_read_user;
use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;

use crate::kernel::{Object, PAGE_SHIFT, Pointer, opaque};
use crate::scratch::{Lease, Scratch};

/// Anything further than this from the stack pointer is not this stack's top.
const MAX_DEPTH: u64 = 8 << 20;
/// The most words that are copied in one call.
pub const BULK_WORDS: usize = 1024;
/// The smallest page of any kernel, so such a piece of a stack is in memory whole or not at all.
pub const PAGE_BYTES: u64 = 1 << PAGE_SHIFT;
const LOOK_BACK: u64 = 64;

#[map]
static WORDS: PerCpuArray<Scratch<[u64; BULK_WORDS]>> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
pub fn lease_buffer() -> Option<Lease<[u64; BULK_WORDS]>> {
    Lease::take(&WORDS)
}

/// Reads scattered words, a page at a time. A call for each word is slow, and one call for all
/// fails on any absent page between them, such as one of a buffer that was never written.
pub struct Reader<'a> {
    buffer: &'a mut [u64; BULK_WORDS],
    pub sp: u64,
    /// The address after the last word that will be wanted.
    end: u64,
    /// The addresses that are in `buffer`.
    held_from: u64,
    held_bytes: u64,
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub fn new(buffer: &'a mut [u64; BULK_WORDS], sp: u64, last_slot: u64) -> Self {
        Self { buffer, sp, end: sp + last_slot * 8 + 8, held_from: 0, held_bytes: 0 }
    }

    /// The word at this many words from the stack pointer, or zero if its page is absent.
    #[inline(always)]
    pub fn word(&mut self, slot: u64) -> u64 {
        let address = self.sp + slot * 8;
        if address.wrapping_sub(self.held_from) >= self.held_bytes {
            let page = address - address % PAGE_BYTES;
            // Slots come nearly in order, so what lies well before this one is not needed.
            self.held_from = page.max(self.sp).max(address - LOOK_BACK);
            self.held_bytes = (page + PAGE_BYTES).min(self.end).wrapping_sub(self.held_from);
            let bytes = opaque(self.held_bytes).min(PAGE_BYTES) as u32;
            let place = self.buffer.as_mut_ptr().cast();
            // SAFETY: a page fits in `buffer`, and the helper checks the source.
            unsafe { bpf_probe_read_user(place, bytes, self.held_from as *const _) };
        }
        self.buffer[opaque(address.wrapping_sub(self.held_from) / 8) as usize % BULK_WORDS]
    }
}

/// Copies the first words of the stack to this processor's buffer.
#[inline(always)]
pub fn read_words(sp: u64, count: u64) -> Option<Lease<[u64; BULK_WORDS]>> {
    let mut words = lease_buffer()?;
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
