//! Readers' progress: the references that sampling skips, sent without a stack while the advisor
//! is at work. It must know which pages have been used before it drops them.

use ampd_ebpf::{GOLDEN_RATIO, Pages, context, flag, mix};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use bytemuck::Zeroable;

use crate::kernel::Entries;
use crate::ring;
use crate::threads::Thread;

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

/// Adds the thread's `record` to its pending run.
#[inline(always)]
pub fn extend(thread: &mut Thread, at_end_of_file: bool) {
    let (run, next) = (&mut thread.run, &thread.record);
    let continues = run.pages != 0
        && run.kind == next.kind
        && run.file == next.file
        && run.context == next.context
        && run.first + u64::from(run.pages) == next.first;
    if continues {
        run.pages += next.pages;
    } else {
        thread.flush();
        thread.run = thread.record;
        thread.run.flags = flag::PROGRESS_ONLY;
    }
    if at_end_of_file || thread.run.first % CHUNK_PAGES + u64::from(thread.run.pages) >= CHUNK_PAGES
    {
        thread.flush();
    }
}

/// Reports that the thread's long read, if it is in one, has got as far as `page`.
#[inline(always)]
pub fn advance_long_read(thread: &mut Thread, page: u64) {
    if thread.long_read.pages != 0 {
        send_long_read(thread, page);
    }
}

#[inline(never)]
fn send_long_read(thread: &mut Thread, page: u64) {
    let rest = &mut thread.long_read;
    let pages = page.saturating_sub(rest.first).min(rest.pages.into()) as u32;
    if u64::from(pages) >= CHUNK_PAGES || pages == rest.pages {
        thread.record = Pages { pages, weight: pages, flags: flag::PROGRESS_ONLY, ..*rest };
        rest.first += u64::from(pages);
        rest.pages -= pages;
        ring::send(&thread.record, false);
    }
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

/// Reports that a process outside the target used these pages, to the nearest chunk.
#[inline(always)]
pub fn foreign(kind: u8, file: u64, first: u64, last: u64) {
    let first = first - first % CHUNK_PAGES;
    let pages = ((last | (CHUNK_PAGES - 1)) + 1 - first) as u32;
    let (context, flags) = (context::FOREIGN, flag::PROGRESS_ONLY);
    let record = Pages { kind, flags, pages, file, first, context, ..Pages::zeroed() };
    if is_news(&record) {
        ring::send(&record, false);
    }
}
