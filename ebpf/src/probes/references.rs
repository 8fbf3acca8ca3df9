//! Reads, faults and writes: merging what the kernel reports into references.

use ampd_ebpf::kind;

use crate::arch::Registers;
use crate::files::{self, Inode};
use crate::kernel::{Extent, Object, PAGE_SHIFT};
use crate::sampling::{reference, site_key};
use crate::threads::{self, Span, Thread};
use crate::{code, progress, ring};

/// The kernel reads no more than this in one call.
const MAX_READ_BYTES: u64 = 0x7fff_f000;

/// One batch of a read. Every batch names the same last page, whatever the file's size.
#[inline(always)]
pub fn read_batch(mapping: Object, first: u64, last: u64) {
    let Some((thread, registers)) = traced(kind::READ, mapping, first, last) else {
        return;
    };
    let inode = Inode::of(mapping);
    let (file, previous) = (inode.id(), thread.batch);
    thread.batch = Span { file, first, last };
    if previous.file == file && previous.last == last && previous.first < first {
        return;
    }
    // The kernel does not trace a batch that it cut short to wait for the disk.
    let length = registers.read_length();
    let asked = length.min(MAX_READ_BYTES).div_ceil(1 << PAGE_SHIFT);
    let first = first.min((last + 1).saturating_sub(asked));
    merge_read(thread, inode, site_key(thread, registers, length), Span { file, first, last });
}

/// A whole read.
#[inline(always)]
pub fn read(mapping: Object, first: u64, last: u64) {
    let Some((thread, registers)) = traced(kind::READ, mapping, first, last) else {
        return;
    };
    let inode = Inode::of(mapping);
    let span = Span { file: inode.id(), first, last };
    merge_read(thread, inode, site_key(thread, registers, registers.read_length()), span);
}

/// Consecutive small reads of one page are one reference.
#[inline(always)]
fn merge_read(thread: &mut Thread, inode: Inode, site: u64, mut span: Span) {
    span.last = span.last.min(inode.last_page());
    let latest = &mut thread.latest[span.file as usize % 4];
    let resumes = latest.file == span.file && latest.last == span.first;
    *latest = span;
    span.first += u64::from(resumes);
    reference(thread, inode, site, kind::READ, span);
}

/// A fault. One touch can raise several: for the page, for those around it, and on a retry.
#[inline(always)]
pub fn fault(mapping: Object, first: u64, last: u64) {
    let Some((thread, registers)) = traced(kind::FAULT, mapping, first, last) else {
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
    reference(thread, inode, site_key(thread, registers, 0), kind::FAULT, span);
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
    let Some((thread, registers)) = traced(kind::DIRTY, mapping, first, last) else {
        return;
    };
    let span = Span { file: inode.id(), first, last };
    reference(thread, inode, site_key(thread, registers, 0), kind::DIRTY, span);
}

/// The current thread, if traced. Any other's use of a file under advice is reported here.
#[inline(always)]
fn traced(
    kind: u8,
    mapping: Object,
    first: u64,
    last: u64,
) -> Option<(&'static mut Thread, Registers)> {
    let task = Object::current_task();
    let Some(thread) = threads::current(task) else {
        if ring::control().follow != 0 {
            report_foreign(kind, mapping, first, last);
        }
        return None;
    };
    thread.end_miss(task);
    let registers = thread.registers(task);
    Some((thread, registers))
}

#[inline(never)]
fn report_foreign(kind: u8, mapping: Object, first: u64, last: u64) {
    let file = Inode::of(mapping).id();
    if files::is_watched(file) {
        progress::foreign(kind, file, first, last);
    }
}
