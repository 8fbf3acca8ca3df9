//! The progress that has been reported lately, so that it is not reported again.

use ampd_ebpf::{GOLDEN_RATIO, Pages, mix};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;

use crate::kernel::Entries;
use crate::ring;

/// Runs are cut at multiples of this, the advisor's unit.
pub const CHUNK_PAGES: u64 = 64;
const RECENT_BITS: u32 = 13;

/// The pages of one chunk that one context has reported in this epoch.
#[repr(C)]
struct Recent {
    tag: u64,
    pages: u64,
}

#[map]
static RECENT: Array<Recent> = Array::with_max_entries(1 << RECENT_BITS, 0);

#[inline(always)]
fn recent(file: u64, page: u64) -> Option<&'static mut Recent> {
    let hash = file.wrapping_add(page / CHUNK_PAGES).wrapping_mul(GOLDEN_RATIO);
    RECENT.entry((hash >> (64 - RECENT_BITS)) as u32)
}

/// Whether a run says anything new. A hot set would otherwise flood the daemon.
#[inline(always)]
pub fn is_news(run: &Pages) -> bool {
    let (start, pages) = (run.first % CHUNK_PAGES, u64::from(run.pages));
    if start + pages > CHUNK_PAGES {
        return true;
    }
    let Some(recent) = recent(run.file, run.first) else { return true };
    let user = run.context ^ u64::from(ring::control().epoch) << 8 ^ u64::from(run.kind);
    let tag = mix(run.file.wrapping_add(run.first / CHUNK_PAGES), user);
    if recent.tag != tag {
        *recent = Recent { tag, pages: 0 };
    }
    let mask = u64::MAX.wrapping_shr((CHUNK_PAGES - pages) as u32) << start;
    let news = mask & !recent.pages != 0;
    recent.pages |= mask;
    news
}

/// Makes the next use of newly inserted pages news again.
#[inline(always)]
pub fn reset(file: u64, first: u64, pages: u32) {
    for chunk in 0..8 {
        if chunk * CHUNK_PAGES >= u64::from(pages) {
            break;
        }
        if let Some(recent) = recent(file, first + chunk * CHUNK_PAGES) {
            recent.tag = 0;
        }
    }
}
