//! Reads, faults and writes: merging them, and deciding which are worth a stack.
//!
//! A reference is sent if it touches a page in the hash sample, which the detectors need, or if
//! its call site has counted enough pages since it last reported, which keeps totals right.

use ampd_ebpf::{Control, GOLDEN_RATIO, context, kind, mix};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;

use crate::arch::Registers;
use crate::files::{self, Inode};
use crate::kernel::{Entries, Extent, Object, PAGE_SHIFT};
use crate::threads::{self, Span, Thread};
use crate::{code, progress, ring, stacks};

const SITE_BITS: u32 = 14;
/// A call site is not sampled until it has referenced this many pages, so small ones are found.
const YOUNG_PAGES: u32 = 1024;
/// A reference longer than this is sent without looking for a sampled page in it.
const MAX_SEARCH: u32 = 32;
/// Progress is better sent under a context than a ticket, but some stacks are never recognised.
const MAX_RETRIES: u32 = 4;
/// The kernel reads no more than this in one call.
const MAX_READ_BYTES: u64 = 0x7fff_f000;

/// One thread at one program counter and stack pointer. Several contexts may share it.
#[repr(C)]
struct Site {
    key: u64,
    /// The context last seen here.
    context: u64,
    /// Pages referenced here, up to the largest `u32`.
    seen: u32,
    /// Pages not yet reported as weight, and how many make a report due.
    unreported: u32,
    due: u32,
    /// How many times in a row its stack has gone unrecognised.
    copies: u32,
}

#[map]
static SITES: Array<Site> = Array::with_max_entries(1 << SITE_BITS, 0);

#[inline(always)]
pub fn site_key(thread: &Thread, registers: Registers) -> u64 {
    (thread.salt ^ registers.ip() ^ registers.sp().rotate_left(29)).wrapping_mul(GOLDEN_RATIO) | 1
}

/// One batch of a read. Every batch names the same last page, whatever the file's size.
#[inline(always)]
pub fn read_batch(mapping: Object, first: u64, last: u64) {
    let Some((control, thread, registers)) = traced(kind::READ, mapping, first, last) else {
        return;
    };
    let inode = Inode::of(mapping);
    let (file, previous) = (inode.id(), thread.batch);
    thread.batch = Span { file, first, last };
    if previous.file == file && previous.last == last && previous.first < first {
        return;
    }
    // The kernel does not trace a batch that it cut short to wait for the disk.
    let asked = registers.read_length().min(MAX_READ_BYTES).div_ceil(1 << PAGE_SHIFT);
    let first = first.min((last + 1).saturating_sub(asked));
    merge_read(control, thread, inode, registers, Span { file, first, last });
}

/// A whole read.
#[inline(always)]
pub fn read(mapping: Object, first: u64, last: u64) {
    let Some((control, thread, registers)) = traced(kind::READ, mapping, first, last) else {
        return;
    };
    let inode = Inode::of(mapping);
    let span = Span { file: inode.id(), first, last };
    merge_read(control, thread, inode, registers, span);
}

/// Consecutive small reads of one page are one reference.
#[inline(always)]
fn merge_read(control: &Control, thread: &mut Thread, inode: Inode, at: Registers, mut span: Span) {
    span.last = span.last.min(inode.last_page());
    let latest = &mut thread.latest[span.file as usize % 4];
    let resumes = latest.file == span.file && latest.last == span.first;
    *latest = span;
    span.first += u64::from(resumes);
    reference(control, thread, inode, at, kind::READ, span);
}

/// A fault. One touch can raise several: for the page, for those around it, and on a retry.
#[inline(always)]
pub fn fault(mapping: Object, first: u64, last: u64) {
    let Some((control, thread, registers)) = traced(kind::FAULT, mapping, first, last) else {
        return;
    };
    code::learn(thread);
    let inode = Inode::of(mapping);
    if inode.is_in_memory() {
        return;
    }
    let mut span = Span { file: inode.id(), first, last: last.min(inode.last_page()) };
    let latest = &mut thread.latest[span.file as usize % 4];
    if latest.file == span.file && first <= latest.last && span.last >= latest.first {
        span.first = latest.last + 1;
        latest.first = first;
        latest.last = latest.last.max(span.last);
    } else {
        *latest = span;
    }
    reference(control, thread, inode, registers, kind::FAULT, span);
}

/// A folio becoming dirty.
#[inline(always)]
pub fn dirty(folio: Object, mapping: Object) {
    if mapping.0.is_null() {
        return;
    }
    let extent = Extent::of(folio);
    let (first, last) = (extent.first, extent.first + u64::from(extent.pages()) - 1);
    let inode = Inode::of(mapping);
    if !inode.is_regular() {
        return;
    }
    let Some((control, thread, registers)) = traced(kind::DIRTY, mapping, first, last) else {
        return;
    };
    let span = Span { file: inode.id(), first, last };
    reference(control, thread, inode, registers, kind::DIRTY, span);
}

/// The current thread, if traced. Any other's use of a file under advice is reported here.
#[inline(always)]
fn traced(
    kind: u8,
    mapping: Object,
    first: u64,
    last: u64,
) -> Option<(&'static Control, &'static mut Thread, Registers)> {
    let (control, task) = (ring::control()?, Object::current_task());
    let Some(thread) = threads::current(control, task) else {
        if control.follow != 0 {
            let file = Inode::of(mapping).id();
            if files::is_watched(file) {
                progress::foreign(kind, file, first, last);
            }
        }
        return None;
    };
    thread.end_miss(task);
    Some((control, thread, Registers::of(task)))
}

#[inline(always)]
fn reference(
    control: &Control,
    thread: &mut Thread,
    inode: Inode,
    registers: Registers,
    kind: u8,
    span: Span,
) {
    if span.first > span.last {
        return;
    }
    let pages = (span.last - span.first + 1) as u32;
    let key = site_key(thread, registers);
    let Some(site) = SITES.entry((key >> (64 - SITE_BITS)) as u32) else { return };
    if site.key != key {
        *site = Site { key, context: context::OVERLOAD, seen: 0, unreported: 0, due: 0, copies: 0 };
    }
    let shift = if site.seen < YOUNG_PAGES { 0 } else { control.shift % 32 };
    site.seen = site.seen.saturating_add(pages);
    site.unreported += pages;
    let due = shift == 0 || site.unreported >= site.due;
    let wanted = due || touches_sample(span.file, span.first, pages, shift);
    if !wanted && control.follow == 0 {
        return;
    }
    thread.record = thread.pages(kind, span.file, span.first, pages, site.context);
    thread.record.shift = shift as u8;
    if wanted || (1..MAX_RETRIES).contains(&site.copies) {
        if due {
            thread.record.weight = site.unreported;
            site.unreported = 0;
            site.due = next_due(site.seen, shift);
        }
        thread.flush();
        // Most faults come once, while a program starts, and are not worth a wake-up.
        site.context = stacks::identify(thread, site.seen > pages);
        site.copies = if context::TICKETS.contains(&site.context) { site.copies + 1 } else { 0 };
        thread.record.context = site.context;
        inode.watch(span.file, thread.pid);
        ring::send(&thread.record, control.prefetching != 0 && ring::is_worth_waking(pages));
    } else if files::is_watched(span.file) {
        progress::extend(thread, span.last >= inode.last_page());
    }
}

#[inline(always)]
fn touches_sample(file: u64, first: u64, pages: u32, shift: u32) -> bool {
    let (mut hash, limit) =
        (file.wrapping_add(first).wrapping_mul(GOLDEN_RATIO), u64::MAX >> shift);
    for page in 1..=MAX_SEARCH {
        if hash <= limit {
            return true;
        }
        if page == pages {
            return false;
        }
        hash = hash.wrapping_add(GOLDEN_RATIO);
    }
    true
}

/// At most about a hundredth of a site's pages go unreported. The interval is jittered, so that
/// two contexts that take turns at one site both get their share.
#[inline(always)]
fn next_due(seen: u32, shift: u32) -> u32 {
    let interval = u64::from(seen / 128).min(2 << shift);
    (interval / 2 + ((interval * (mix(0, seen.into()) & 0xff)) >> 8)) as u32
}
