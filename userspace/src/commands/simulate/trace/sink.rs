//! Where every reader sends its references.

use ampd_policies::{PageRange, Reference};

/// The most blocks in one row or reference: 64 GiB of pages.
pub const MAX_BLOCKS_AT_ONCE: u32 = 1 << 24;

/// Takes a trace's references, in order.
pub trait Sink: FnMut(&Reference) -> anyhow::Result<()> {}

impl<F: FnMut(&Reference) -> anyhow::Result<()>> Sink for F {}

/// A read of one block, in a trace that has one file, one process and one context.
pub fn reference_to(block: u64) -> Reference {
    let range = PageRange { first: block, pages: 1, ..PageRange::default() };
    Reference { range, weight: 1, ..Reference::default() }
}
