//! Buffers too large for the BPF stack, one for each processor.
//!
//! A probe stays on its processor, but on some kernels another task can preempt it and run a probe
//! there too. So a buffer is leased, and a probe that finds it taken does without.

use core::arch::asm;
use core::ops::{Deref, DerefMut};

use ampd_ebpf::Reason;
use aya_ebpf::maps::PerCpuArray;

use crate::kernel::Entries;
use crate::ring;

#[repr(C)]
pub struct Scratch<T> {
    is_taken: u64,
    pub contents: T,
}

pub struct Lease<T: 'static>(&'static mut Scratch<T>);

impl<T> Lease<T> {
    #[inline(always)]
    pub fn take(buffers: &PerCpuArray<Scratch<T>>) -> Option<Self> {
        let scratch = buffers.entry(0)?;
        if exchange(&mut scratch.is_taken, 1) != 0 {
            ring::gave_up(Reason::BufferInUse);
            return None;
        }
        Some(Self(scratch))
    }
}

impl<T> Drop for Lease<T> {
    #[inline(always)]
    fn drop(&mut self) {
        exchange(&mut self.0.is_taken, 0);
    }
}

impl<T> Deref for Lease<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0.contents
    }
}

impl<T> DerefMut for Lease<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.contents
    }
}

#[inline(always)]
fn exchange(place: &mut u64, mut value: u64) -> u64 {
    // SAFETY: these bytes are `r2 = xchg(r1, r2)`, for which Rust's BPF target has no intrinsic.
    // They touch only those registers and `place`.
    unsafe { asm!(".long 0x21db, 0xe1", in("r1") place, inout("r2") value, options(nostack)) };
    value
}
