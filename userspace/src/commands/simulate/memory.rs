//! Ends a simulation that runs out of memory with a message, where Rust would abort.
//!
//! One row can stand for millions of blocks, and every cache grows as it meets them, so the only
//! place that sees all failures is the allocator. Other commands get the system's, unchanged.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Once;
use std::sync::atomic::{AtomicBool, Ordering};

const MESSAGE: &[u8] = b"ampd: out of memory for the trace's distinct blocks; try fewer policies \
    and sizes, a larger --block-size, or a part of the trace\n";

static EXITS: AtomicBool = AtomicBool::new(false);

#[global_allocator]
static ALLOCATOR: Checked = Checked;

pub fn exit_when_exhausted() {
    EXITS.store(true, Ordering::Relaxed);
}

struct Checked;

#[inline]
fn checked(memory: *mut u8) -> *mut u8 {
    static EXIT: Once = Once::new();
    if memory.is_null() && EXITS.load(Ordering::Relaxed) {
        EXIT.call_once(|| {
            let _ = rustix::io::write(rustix::stdio::stderr(), MESSAGE);
            // SAFETY: `_exit` has no preconditions, and runs no handler that could allocate.
            unsafe { libc::_exit(1) }
        });
    }
    memory
}

// SAFETY: every call goes to the system's allocator, whose result is returned as it is.
unsafe impl GlobalAlloc for Checked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract, and `memory` came from `System`.
        checked(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract, and `memory` came from `System`.
        unsafe { System.dealloc(memory, layout) }
    }
}
