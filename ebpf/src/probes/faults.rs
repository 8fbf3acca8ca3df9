//! Faults on mapped files.

use ampd_ebpf::{context, kind};

use crate::files::Inode;
use crate::kernel::Object;
use crate::references::traced;
use crate::sampling::{reference, site_key};
use crate::span::Span;
use crate::threads::Thread;
use crate::{code, ring};

/// An event for one page, or for the window `first..=last` around an unknown one.
#[inline(always)]
pub fn fault(mapping: Object, first: u64, last: u64) {
    let inode = Inode::of(mapping);
    let Some((thread, registers)) = traced(kind::FAULT, inode, first, last) else {
        return;
    };
    code::learn(thread);
    if inode.is_in_memory() {
        return;
    }
    let mut span = Span { file: inode.id(), first, last: last.min(inode.last_page()) };
    if ring::control().learning != 0 && span.first < span.last {
        report_window(thread, inode, &span);
    }
    if thread.cursors[span.file as usize % 4].advance(mapping, &mut span) {
        span.last = span.last.min(inode.last_page());
        reference(thread, inode, site_key(thread, registers, 0), (kind::FAULT, 0), span);
    }
}

#[inline(never)]
fn report_window(thread: &mut Thread, inode: Inode, window: &Span) {
    inode.watch(window.file, thread.pid);
    let pages = (window.last - window.first + 1) as u32;
    thread.record =
        thread.pages(kind::FAULT_AROUND, window.file, window.first, pages, context::FOREIGN);
    ring::send(&thread.record, false);
}
