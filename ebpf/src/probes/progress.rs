//! Readers' progress: the references that sampling skips, sent without a stack while the advisor
//! is at work. It must know which pages have been used before it drops them.

use ampd_ebpf::{Pages, context, flag};
use bytemuck::Zeroable;

use crate::recent::{CHUNK_PAGES, is_news};
use crate::ring;
use crate::threads::Thread;

/// Advice stays this many pages behind a reader, so a read with no more to go may count as done.
pub const LONG_READ_PAGES: u64 = 256;

/// Adds the thread's `record` to its pending run.
#[inline(always)]
pub fn extend(thread: &mut Thread, at_end_of_file: bool) {
    let (run, next) = (&mut thread.unsent.run, &thread.record);
    let continues = run.pages != 0
        && run.kind == next.kind
        && run.file == next.file
        && run.context == next.context
        && run.first + u64::from(run.pages) == next.first;
    if continues {
        run.pages += next.pages;
    } else {
        thread.flush();
        thread.unsent.run = thread.record;
        thread.unsent.run.flags = flag::PROGRESS_ONLY;
    }
    if at_end_of_file
        || thread.unsent.run.first % CHUNK_PAGES + u64::from(thread.unsent.run.pages) >= CHUNK_PAGES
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
    let done = page.saturating_sub(rest.first);
    // Nothing marks a read's end, and a thread of a pool may not read again for long.
    let is_ending = u64::from(rest.pages).saturating_sub(done) <= LONG_READ_PAGES;
    let pages = if is_ending { rest.pages } else { done as u32 };
    if u64::from(pages) >= CHUNK_PAGES || pages == rest.pages {
        thread.record = Pages { pages, weight: pages, flags: flag::PROGRESS_ONLY, ..*rest };
        rest.first += u64::from(pages);
        rest.pages -= pages;
        ring::send(&thread.record, false);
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
