//! Reads and writes: merging what the kernel reports into references.

use ampd_ebpf::{flag, kind};

use crate::arch::Registers;
use crate::files::{self, Inode};
use crate::folios::Extent;
use crate::kernel::{Object, PAGE_SHIFT, Pointer, our_pages, page_scale};
use crate::sampling::{reference, site_key};
use crate::span::Span;
use crate::stalls::{self, Touch};
use crate::threads::{self, Thread};
use crate::{membership, progress, ring};

/// The kernel reads no more than this in one call.
const MAX_READ_BYTES: u64 = 0x7fff_f000;

/// One batch of a read, as it starts. Every batch names the same last page, whatever the file's
/// size.
#[inline(always)]
pub fn read_batch(mapping: impl Pointer, first: u64, last: u64) {
    let (inode, (first, last)) = (Inode::of(mapping), our_pages(first, last));
    let Some((thread, registers)) = traced(kind::READ, inode, first, last) else {
        return;
    };
    let (file, previous) = (inode.id(), thread.batch);
    thread.batch = Span { file, first, last };
    if previous.file == file && previous.last == last && previous.first < first {
        return progress::advance_long_read(thread, first);
    }
    progress::advance_long_read(thread, u64::MAX);
    let length = registers.read_length();
    let span = Span { file, first: start_of_read(thread, length), last };
    let is_long = last - span.first > progress::LONG_READ_PAGES && ring::control().advising != 0;
    let flags = if is_long { flag::BEGUN } else { 0 };
    merge_read(thread, inode, site_key(thread, registers, length), span, flags);
}

/// The kernel does not trace a batch that it cut short to wait for the disk, so the first batch
/// that it traces may not be the read's first.
#[inline(always)]
fn start_of_read(thread: &Thread, length: u64) -> u64 {
    let Span { file, first, last } = thread.batch;
    if length != 0 {
        let asked = length.min(MAX_READ_BYTES).div_ceil(1 << PAGE_SHIFT);
        return first.min((last + 1).saturating_sub(asked) >> page_scale() << page_scale());
    }
    // Other calls do not show their length. One that ends a like distance on from the previous
    // read goes on from it.
    let previous = thread.latest[file as usize % 4];
    let is_alike = previous.file == file && last + previous.first == 2 * previous.last + 1;
    if is_alike { first.min(previous.last + 1) } else { first }
}

/// A whole read, as it ends.
#[inline(always)]
pub fn read(mapping: impl Pointer, first: u64, last: u64) {
    let (inode, (first, last)) = (Inode::of(mapping), our_pages(first, last));
    let Some((thread, registers)) = traced(kind::READ, inode, first, last) else {
        return;
    };
    let span = Span { file: inode.id(), first, last };
    merge_read(thread, inode, site_key(thread, registers, registers.read_length()), span, 0);
}

/// Consecutive small reads of one page are one reference.
#[inline(always)]
fn merge_read(
    thread: &mut Thread,
    inode: Inode<impl Pointer>,
    site: u64,
    mut span: Span,
    flags: u8,
) {
    span.last = span.last.min(inode.last_page());
    let latest = &mut thread.latest[span.file as usize % 4];
    let resumes = latest.file == span.file && (latest.last ^ span.first) >> page_scale() == 0;
    *latest = span;
    span.first += u64::from(resumes) << page_scale();
    reference(thread, inode, site, (kind::READ, flags), span);
}

/// A folio becoming dirty.
#[inline(always)]
pub fn dirty(folio: Object, mapping: Object) {
    if mapping.0.is_null() {
        return;
    }
    let extent = Extent::of(folio);
    let (first, last) = (extent.first, extent.last());
    let inode = Inode::of(mapping);
    if !inode.is_regular() {
        return;
    }
    let Some((thread, registers)) = traced(kind::DIRTY, inode, first, last) else {
        return;
    };
    let mut span = Span { file: inode.id(), first, last };
    if first < last {
        narrow_to_write(thread, registers, &mut span);
    }
    reference(thread, inode, site_key(thread, registers, 0), (kind::DIRTY, 0), span);
}

/// Cuts a large folio down to the pages that are being written. Later writes to it raise no event, so
/// it stays whole for a thread that is working through the file.
#[inline(never)]
fn narrow_to_write(thread: &mut Thread, registers: Registers, folio: &mut Span) {
    let after = |page: u64| folio.file.wrapping_add(page);
    let goes_on =
        core::mem::replace(&mut thread.dirtied_up_to, after(folio.last + 1)) == after(folio.first);
    let (offset, length) = registers.written_bytes();
    let first = folio.first.max(offset >> PAGE_SHIFT);
    let last = folio.last.min(offset.wrapping_add(length).wrapping_sub(1) >> PAGE_SHIFT);
    if length != 0 && first <= last && !(goes_on && first == folio.first) {
        (folio.first, folio.last) = (first, last);
    }
}

/// The current thread, if traced. Any other's use of a file under advice is reported here.
#[inline(always)]
pub fn traced(
    kind: u8,
    inode: Inode<impl Pointer>,
    first: u64,
    last: u64,
) -> Option<(&'static mut Thread, Registers)> {
    let task = Object::current_task();
    let Some(thread) = threads::current(task) else {
        if ring::control().follow != 0 {
            report_foreign(kind, inode, first, last);
        }
        return None;
    };
    let registers = thread.registers(task);
    if thread.stall.nanoseconds != 0 {
        stalls::explain(thread, registers, inode);
    }
    if kind != kind::READ {
        thread.touch = Touch { site: site_key(thread, registers, 0), file: inode.id(), kind };
    }
    if thread.uncharged != 0 {
        // One call may both read and write, as `copy_file_range` does.
        let is_read = kind != kind::DIRTY && inode.id() == thread.miss_file;
        let site = if is_read { site_key(thread, registers, 0) } else { 0 };
        thread.charge_if_read(task, site);
    }
    thread.recognised.site = 0;
    thread.end_miss(task);
    Some((thread, registers))
}

#[inline(never)]
fn report_foreign(kind: u8, inode: Inode<impl Pointer>, first: u64, last: u64) {
    let file = inode.id();
    if files::is_watched(file) && !membership::is_helper() {
        progress::foreign(kind, file, first, last);
    }
}
