//! What the probes and the daemon tell each other of a CPython process.

use bytemuck::{Pod, Zeroable};

use crate::mix;

/// The most Python frames of one stack.
pub const MAX_PYTHON_FRAMES: usize = 512;

/// Every field that the probes need of a frame or a code object lies within this many bytes.
pub const PYTHON_HEAD_BYTES: usize = 256;

/// The way from a thread to its frames. An entry of `PYTHONS`, by process ID. All but the first are
/// offsets in bytes.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
pub struct PythonLayout {
    /// The address of the pointer to the newest interpreter. That to the main one follows it.
    pub interpreters: u64,
    /// In an interpreter: the next.
    pub next_interpreter: u64,
    /// In an interpreter: its first thread state.
    pub threads: u32,
    /// In a thread state: the next.
    pub next_thread: u16,
    /// In a thread state: its thread's `pthread_t`.
    pub thread_id: u16,
    /// In a thread state: its innermost `_PyCFrame`, or zero from 3.13 on.
    pub c_frame: u16,
    /// Its innermost frame: in the `_PyCFrame` if `is_frame_in_c_frame`, else in the thread state.
    pub frame: u16,
    /// Zero or one.
    pub is_frame_in_c_frame: u16,
    /// In a frame: its caller.
    pub previous: u16,
    /// In a frame: its code object.
    pub code: u16,
    /// In a frame: how far it has got.
    pub instruction: u16,
    /// In a frame: the byte that marks where a call from C begins.
    pub mark: u16,
    /// A frame with this mark or a greater one only stands for such a call, and has no code.
    pub least_empty_mark: u16,
    /// In a code object: the name of its file.
    pub file: u16,
    /// In a code object: its name.
    pub name: u16,
    /// In a code object: its first line.
    pub first_line: u16,
    /// In a string: its hash.
    pub hash: u16,
}

/// The Python frames of the [`crate::StackCopy`] that follows. They come after this, innermost first.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct PythonStack {
    /// [`crate::kind::HEAP_FRAMES`].
    pub kind: u32,
    /// How many frames follow.
    pub count: u32,
    /// As in the copy.
    pub site: u64,
    /// The innermost `_PyCFrame`.
    pub c_frame: u64,
}

/// One Python frame.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct PythonFrame {
    /// Where it lies.
    pub address: u64,
    /// Its code object.
    pub code: u64,
    /// The word that says how far it has got.
    pub instruction: u64,
    /// The [`code_print`] of its code.
    pub print: u32,
    /// See [`PythonLayout::mark`].
    pub mark: u32,
}

/// Tells a code object from another that later takes its address.
#[inline(always)]
pub const fn code_print(file: u64, hash_of_name: u64, first_line: u32) -> u32 {
    (mix(mix(file, hash_of_name), first_line as u64) >> 32) as u32
}
