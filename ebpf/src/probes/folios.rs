//! Folios: the units, of one page or many, in which the kernel caches a file.

use ampd_ebpf::{Field, Setting};

use crate::kernel::{Address, Object, Pointer, offset, page_scale, setting};

/// Each node of a file's tree of folios has this many slots.
const SLOTS: u64 = 64;
/// A tree this deep covers a file of 256 TiB.
const MAX_DEPTH: usize = 6;
/// The low bits of a slot say what it holds: a folio, a node or link, or the trace of an eviction.
const KIND: u64 = 3;
const INTERNAL: u64 = 2;

/// The pages of a folio.
#[derive(Clone, Copy)]
pub struct Extent {
    pub first: u64,
    pub order: u8,
}

impl Extent {
    /// In our pages.
    #[inline(always)]
    pub fn of(folio: Object) -> Self {
        let own = Self::new(
            folio.address(),
            folio.load(Field::FolioFlags),
            folio.load(Field::FolioIndex),
        );
        Self { first: own.first << page_scale(), order: own.order + page_scale() as u8 }
    }

    /// The cached folio that holds a page of a file, both in the kernel's pages. It takes no lock,
    /// so it is only a hint.
    #[inline(always)]
    pub fn holding(mapping: impl Pointer, page: u64) -> Option<Self> {
        let order = order_at(mapping.address().load(Field::MappingTree), page);
        (order != ABSENT)
            .then(|| Self { first: page >> (order % 32) << (order % 32), order: order as u8 })
    }

    #[inline(always)]
    fn new(folio: Address, flags: u64, first: u64) -> Self {
        let is_large = flags & setting(Setting::LargeFolioMask) != 0;
        Self { first, order: if is_large { folio.load::<u8>(Field::FolioOrder) & 31 } else { 0 } }
    }

    #[inline(always)]
    pub fn pages(self) -> u32 {
        1 << self.order
    }

    #[inline(always)]
    pub fn last(self) -> u64 {
        self.first + u64::from(self.pages()) - 1
    }
}

const ABSENT: u32 = u32::MAX;

/// Walks the kernel's XArray down from `entry`, and returns the order of a page's folio.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn order_at(mut entry: u64, page: u64) -> u32 {
    for _ in 0..MAX_DEPTH {
        if entry & KIND != INTERNAL {
            break;
        }
        let node = Address(entry - INTERNAL);
        let slot = |index: u64| Address(node.0 + offset(Field::NodeSlots) + 8 * index).get();
        entry = slot((page >> (node.load::<u8>(Field::NodeShift) % 64)) % SLOTS);
        // A large folio's later slots hold the number of its first.
        if entry & KIND == INTERNAL && entry >> 2 < SLOTS {
            entry = slot(entry >> 2);
        }
    }
    if entry == 0 || entry & KIND != 0 {
        return ABSENT;
    }
    let folio = Address(entry);
    let extent = Extent::new(folio, folio.load(Field::FolioFlags), folio.load(Field::FolioIndex));
    if (extent.first..=extent.last()).contains(&page) { extent.order.into() } else { ABSENT }
}
