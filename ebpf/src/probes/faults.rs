//! Faults on mapped files.

use ampd_ebpf::{context, flag, kind};

use crate::files::Inode;
use crate::kernel::{Pointer, our_pages, page_scale};
use crate::references::traced;
use crate::sampling::{reference, site_key};
use crate::span::Span;
use crate::threads::Thread;
use crate::{code, cursor, ring};

/// An event for one page, or for the window `first..=last` around an unknown one.
#[inline(always)]
pub fn fault(mapping: impl Pointer, first: u64, last: u64) {
    let (inode, ours) = (Inode::of(mapping), our_pages(first, last));
    let Some((thread, registers)) = traced(kind::FAULT, inode, ours.0, ours.1) else {
        return;
    };
    code::learn(thread);
    if inode.is_in_memory() {
        return;
    }
    let mut event =
        Span { file: inode.id(), first, last: last.min(inode.last_page() >> page_scale()) };
    if ring::control().learning != 0 && event.first < event.last {
        report_window(thread, inode, &within(inode, event));
    }
    if let Some(is_cached) = cursor::advance(thread.salt, mapping, &mut event) {
        // Each start of a program makes scores of these, from stacks that are never seen again.
        let is_cached_code = is_cached && code::is_binary(event.file);
        let what = (kind::FAULT, if is_cached_code { flag::CACHED_CODE } else { 0 });
        reference(thread, inode, site_key(thread, registers, 0), what, within(inode, event));
    }
}

/// Our pages of a file that lie in a span of the kernel's.
#[inline(always)]
fn within(inode: Inode<impl Pointer>, span: Span) -> Span {
    let (first, last) = our_pages(span.first, span.last);
    Span { file: span.file, first, last: last.min(inode.last_page()) }
}

#[inline(never)]
fn report_window(thread: &mut Thread, inode: Inode<impl Pointer>, window: &Span) {
    inode.watch(window.file, thread.pid);
    let pages = (window.last - window.first + 1) as u32;
    thread.record =
        thread.pages(kind::FAULT_AROUND, window.file, window.first, pages, context::FOREIGN);
    ring::send(&thread.record, false);
}
