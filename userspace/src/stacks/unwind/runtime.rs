//! What the unwinder asks of a language's runtime. `stacks/runtimes` has a folder for each.

use ampd_ebpf::PythonLayout;

use super::cursor::Cursor;
use super::place::Place;
use super::space::Binary;
use crate::events::StackFailure;

/// What the probes captured of one stack.
pub struct Sample<'a> {
    pub registers: [u64; super::arch::REGISTERS],
    pub stack: &'a [u8],
    /// The record of frames that lie on the heap, or nothing.
    pub heap_frames: &'a [u8],
    /// Whether the thread entered the kernel by a fault, and not by a system call.
    pub faulted: bool,
}

/// The frames that one step up the stack passed.
pub type Step = Result<Vec<Place>, StackFailure>;

/// One runtime in one process.
pub trait Runtime: Send {
    /// If `address` is in code that it generated, moves to the caller, and returns the frames passed.
    fn step(&mut self, _cursor: &mut Cursor, _address: u64) -> Option<Step> {
        None
    }

    /// Whether a caller in this binary is the outermost frame of a coroutine's stack.
    fn starts_stacks(&self, _binary: &Binary) -> bool {
        false
    }

    /// Puts its own frames among those of a whole stack, and says which do not count. An error
    /// says why some or all of its own are missing.
    fn refine(&mut self, places: &mut Vec<Place>, sample: &Sample) -> Result<(), StackFailure>;

    /// Where the probes are to find its frames, if they lie on the heap.
    fn python_layout(&self) -> Option<PythonLayout> {
        None
    }

    /// The same runtime in a forked process.
    fn for_child(&self, pid: u32) -> Option<Box<dyn Runtime>>;

    /// What the user must do for its frames to be named, if that is news.
    fn take_note(&mut self) -> Option<String> {
        None
    }
}
