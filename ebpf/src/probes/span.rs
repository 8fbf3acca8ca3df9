//! A stretch of a file.

use bytemuck::Zeroable;

/// The pages last referenced in one file.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
pub struct Span {
    pub file: u64,
    pub first: u64,
    pub last: u64,
}
