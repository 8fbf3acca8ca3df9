//! Deciding which references are worth a stack.
//!
//! A reference is sent if it touches a page in the hash sample, which the detectors need, or if
//! its call site has counted enough pages since it last reported, which keeps totals right.

use ampd_ebpf::{GOLDEN_RATIO, LANES, MAX_SEARCH, context, flag, kind, mix};
use bytemuck::Zeroable;

use crate::arch::Registers;
use crate::files::{self, Inode};
use crate::kernel::{Pointer, Table};
use crate::span::Span;
use crate::threads::{self, Recognised, Thread};
use crate::{progress, ring, stacks};

const SITE_BITS: u32 = 14;
/// A call site is not sampled until it has referenced this many pages, so small ones are found.
const YOUNG_PAGES: u32 = 128;
/// Progress is better sent under a context than a ticket, but some stacks are never recognised.
const MAX_RETRIES: u8 = 4;

/// One thread at one program counter and stack pointer, with one size of read. Several contexts
/// may share it.
#[repr(C)]
#[derive(Zeroable)]
struct Site {
    key: u64,
    /// The context last seen here.
    context: u64,
    /// Pages reported from here, up to the largest `u32`.
    seen: u32,
    /// Pages not yet reported as weight, and how many make a report due.
    unreported: u32,
    due: u32,
    /// How many times in a row its stack has gone unrecognised.
    copies: u8,
    /// Nonzero once two contexts have been recognised here.
    is_shared: u8,
    /// The coarsest sample that its age allows.
    coarsest: u16,
}

#[unsafe(no_mangle)]
static SITES: Table<Site, { 1 << SITE_BITS }> = Table::zeroed();

#[inline(always)]
pub fn site_key(thread: &Thread, registers: Registers, read_length: u64) -> u64 {
    // One function often reads a header and then a body, and only the length tells those apart.
    let size = u64::from(read_length >= 512) + u64::from(read_length > 4096);
    let place = registers.ip() ^ registers.sp() << 16 ^ size << 62;
    (thread.salt ^ place).wrapping_mul(GOLDEN_RATIO) | 1
}

/// Counts a reference at the site with this key, and sends it if need be. Most are not sent, so
/// that part is kept out of line.
#[inline(always)]
pub fn reference(
    thread: &mut Thread,
    inode: Inode<impl Pointer>,
    key: u64,
    (kind, flags): (u8, u8),
    span: Span,
) {
    if span.first > span.last {
        return;
    }
    let pages = (span.last - span.first + 1) as u32;
    let site = SITES.slot(key >> (64 - SITE_BITS));
    if site.key != key {
        site.start(key);
    }
    let shift =
        u32::from(ring::control().shifts[thread.lane % LANES]).min(site.coarsest.into()) % 32;
    site.unreported += pages;
    let wanted = match ring::control().resting != 0 {
        true => site.unreported >= site.due_while_resting(),
        false => site.unreported >= site.due || touches_sample(span.file, span.first, pages, shift),
    };
    let needs_names = ring::control().learning | ring::control().prefetching != 0;
    if wanted || needs_names || ring::control().follow != 0 {
        thread.record = thread.pages(kind, span.file, span.first, pages, site.context);
        (thread.record.shift, thread.record.flags) = (shift as u8, flags);
        if wanted || needs_names || site.must_retry() {
            inode.watch(span.file, thread.pid);
        }
        let is_at_end = span.last >= inode.last_page();
        report_reference(thread.index(), key >> (64 - SITE_BITS), wanted.into(), is_at_end.into());
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn report_reference(thread: u64, site: u64, wanted: u32, is_at_end: u32) -> u32 {
    report(threads::at(thread), SITES.slot(site), wanted != 0, is_at_end != 0);
    0
}

/// Sends the thread's `record` with its stack if it is wanted, and else as progress.
#[inline(always)]
fn report(thread: &mut Thread, site: &mut Site, wanted: bool, is_at_end: bool) {
    let (file, pages) = (thread.record.file, thread.record.pages);
    if !wanted && !site.must_retry() {
        if files::is_watched(file) {
            progress::extend(thread, is_at_end);
        }
        return;
    }
    // Most faults come once, while a program starts, and are not worth a wake-up.
    let has_come_back = site.seen > 0;
    let is_resting = ring::control().resting != 0;
    if is_resting || thread.record.shift == 0 || site.unreported >= site.due {
        thread.record.weight = site.take_weight(thread.record.shift.into());
    }
    thread.flush();
    let (call, kind) = (site_key(thread, Registers::current(), 0), thread.record.kind);
    site.note_context(match thread.record.flags {
        flag::CACHED_CODE => context::CACHED_CODE,
        _ => stacks::identify_once(thread, call, (kind, file), has_come_back),
    });
    if kind == kind::FAULT {
        let (kind, context) = (kind::INSERT.into(), site.context);
        thread.recognised = Recognised { site: call, kind, file, context };
    }
    thread.record.context = site.context;
    if is_resting {
        thread.record.flags = flag::COUNT_ONLY;
    }
    ring::send(&thread.record, ring::is_prefetching() && ring::is_worth_waking(pages));
    if thread.record.flags == flag::BEGUN {
        thread.long_read = thread.record;
    }
}

impl Site {
    #[inline(never)]
    fn start(&mut self, key: u64) {
        *self = Self { key, context: context::OVERLOAD, ..Self::zeroed() };
    }

    #[inline(always)]
    fn due_while_resting(&self) -> u32 {
        self.due.max(self.seen.min(1 << 16) / 64)
    }

    #[inline(always)]
    fn must_retry(&self) -> bool {
        (1..MAX_RETRIES).contains(&self.copies)
    }

    #[inline(always)]
    fn note_context(&mut self, found: u64) {
        let previous = core::mem::replace(&mut self.context, found);
        self.is_shared |=
            u8::from(previous != found && previous.min(found) >= context::TICKETS.end);
        let was_copied = context::TICKETS.contains(&found);
        self.copies = if was_copied { self.copies.saturating_add(1) } else { 0 };
    }

    /// Returns the pages to report, and sets when the next report is due.
    ///
    /// At most about a fiftieth of a site's pages go unreported. Contexts that share a site get
    /// their shares by lot, so there the reports come more often, and their interval is jittered.
    #[inline(always)]
    fn take_weight(&mut self, shift: u32) -> u32 {
        self.seen = self.seen.saturating_add(self.unreported);
        // Each quadrupling of age allows a quarter of the sample, so each costs as many stacks.
        self.coarsest = match self.seen / YOUNG_PAGES {
            0 => 0,
            1..4 => 2,
            4..16 => 4,
            16..64 => 6,
            _ => u16::MAX,
        };
        let interval = if self.is_shared == 0 { self.seen / 64 } else { self.seen / 512 };
        let interval = u64::from(interval).min(2 << (shift % 32));
        self.due = (interval / 2 + ((interval * (mix(0, self.seen.into()) & 0xff)) >> 8)) as u32;
        core::mem::take(&mut self.unreported)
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
