//! What the probes and the daemon of ampd agree on: records, tables and kernel fields.
//!
//! This crate serves the `ampd` binary and has no stable interface of its own.
#![no_std]

mod fields;
mod python;
mod records;
mod tables;

pub use fields::*;
pub use python::*;
pub use records::*;
pub use tables::*;

/// The 64-bit golden ratio. Page sampling steps by it, as `ampd_policies::Sampling` does.
pub const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// Folds `value` into `hash`. Context IDs are made of this, so it must never change.
#[inline(always)]
pub const fn mix(hash: u64, value: u64) -> u64 {
    let product = (hash ^ value).wrapping_mul(GOLDEN_RATIO);
    (product ^ (product >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93).rotate_left(29)
}
