//! How many pages each fault shows to have been used.
//!
//! A fault maps its page and cached pages around it, which are then used without a trace. By
//! itself it proves the use of one page. But when the next fault comes just where the mapped pages
//! end, the thread is sweeping through the file, and has used those between.
//!
//! One touch can raise several events: for the window around its page, for the page itself if that
//! was not ready, and for the window again once it is.

use ampd_ebpf::GOLDEN_RATIO;
use bytemuck::Zeroable;

use crate::folios::Extent;
use crate::kernel::{Pointer, Table, page_scale};
use crate::span::Span;

/// A cached folio of this order is mapped as one huge page, which raises no event.
const HUGE_ORDER: u64 = 9;
/// So a sweep can pass this many pages unseen: two of the largest usual readahead windows.
const MAX_HUGE_GAP: u64 = 8192;

/// Where a thread's faults have got to in one file, in the kernel's pages.
#[repr(C)]
#[derive(Clone, Copy, Zeroable)]
struct Cursor {
    /// Stands for the thread and the file, or is zero.
    key: u64,
    /// The first page of the latest event, and the first page after it that is not yet counted.
    position: u64,
    uncounted: u64,
    /// The last page of the latest window.
    mapped: u64,
    /// Nonzero if the latest fault was counted without knowing which page of its window it was.
    is_guess: u64,
}

const CURSOR_BITS: u32 = 14;

/// A thread may sweep through many files side by side.
#[unsafe(no_mangle)]
static CURSORS: Table<Cursor, { 1 << CURSOR_BITS }> = Table::zeroed();

/// Takes in an event of the thread with this salt, and replaces it with the pages that it shows to be
/// used, if any. Returns whether the first page of the event is cached.
#[inline(never)]
pub fn advance(salt: u64, mapping: impl Pointer, event: &mut Span) -> Option<bool> {
    let key = (salt ^ event.file).wrapping_mul(GOLDEN_RATIO) | 1;
    CURSORS.slot(key >> (64 - CURSOR_BITS)).advance(key, mapping, event)
}

impl Cursor {
    #[inline(always)]
    fn advance(&mut self, key: u64, mapping: impl Pointer, event: &mut Span) -> Option<bool> {
        let Span { first, last, .. } = *event;
        let goes_on = self.key == key && last >= self.position;
        if goes_on && (first < self.uncounted || (self.is_guess != 0 && first <= self.mapped)) {
            self.position = self.position.max(first);
            self.uncounted = self.uncounted.max(first + 1);
            self.mapped = self.mapped.max(last);
            return None;
        }
        let is_sweep = goes_on && self.has_mapped_up_to(mapping, first);
        let folio = Extent::holding(mapping, first);
        if is_sweep {
            (event.first, event.last) = (self.uncounted, folio.map_or(first, Extent::last));
        } else if first == last || (folio.is_some() && Extent::holding(mapping, last).is_some()) {
            event.last = first;
        } else {
            // The page is probably absent, and then its own event follows.
            self.key = 0;
            return None;
        }
        let is_guess = u64::from(!is_sweep && first != last);
        // A backward copy has counted the pages above this one, so the next sweep must not.
        let steps_back = self.key == key && first == last && last + 1 == self.position;
        let counted = if steps_back { self.uncounted.min(self.mapped + 1) } else { 0 };
        let uncounted = counted.max(event.last + 1);
        *self = Self { key, position: first, uncounted, mapped: last, is_guess };
        Some(folio.is_some())
    }

    #[inline(always)]
    fn has_mapped_up_to(&self, mapping: impl Pointer, page: u64) -> bool {
        page == self.uncounted
            || Extent::holding(mapping, page - 1).is_some_and(|before| {
                before.first <= (self.mapped + 1).max(self.uncounted)
                    || (u64::from(before.order) >= HUGE_ORDER + page_scale()
                        && page - self.uncounted <= MAX_HUGE_GAP)
            })
    }
}
