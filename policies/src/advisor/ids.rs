//! How the advisor's tables refer to one another.

use index_vec::define_index_type;

define_index_type! { #[derive(Default)] pub struct ChunkId = u32; }
define_index_type! { #[derive(Default)] pub struct PartitionId = u16; }

impl PartitionId {
    /// Holds the pages that no context answers for.
    pub const DEFAULT: Self = Self::from_raw_unchecked(0);
}

/// What a context last did with a page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    #[default]
    Used,
    /// It set off the page's reading, and nothing has used the page since.
    Unread,
}

/// Pages that are expected to behave alike.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Class {
    pub partition: PartitionId,
    pub kind: Kind,
}

impl Class {
    pub fn used(partition: PartitionId) -> Self {
        Self { partition, kind: Kind::Used }
    }
}
