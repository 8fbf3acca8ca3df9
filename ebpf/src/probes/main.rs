//! The probes of ampd: each entry point turns its arguments into one call. Those that name pages
//! name the kernel's.
//!
//! The tracepoints come first. The fentry and fexit programs stand in for the three that kernels
//! before 6.12 lack, and the kprobes for those on arm64 before 6.4.
//!
//! An exported function of plain integers is verified once, not once for each way to reach it, which
//! keeps ampd's start short. No function may be `#[cold]`: that moves it to another section, and aya
//! misdirects calls there.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch)]
#![allow(missing_docs, reason = "aya's macros make each entry point public")]

mod arch;
mod cache;
mod code;
mod copies;
mod cursor;
mod descriptors;
mod evictions;
mod faults;
mod files;
mod folios;
mod handoffs;
mod kernel;
mod membership;
mod outsiders;
mod processes;
mod progress;
mod python;
mod recent;
mod references;
mod ring;
mod sampling;
mod scratch;
mod span;
mod stacks;
mod stalls;
mod threads;
mod user_stack;

use ampd_ebpf::Field;
use aya_ebpf::macros::{btf_tracepoint, fentry, fexit, kprobe};
use aya_ebpf::programs::{BtfTracePointContext, FEntryContext, FExitContext, ProbeContext};

use crate::kernel::{Address, Object, PAGE_SHIFT, Pointer, page_scale};

#[btf_tracepoint(function = "mm_filemap_get_pages")]
fn get_pages(ctx: BtfTracePointContext) -> i32 {
    references::read_batch(Object(ctx.arg(0)), ctx.arg(1), ctx.arg(2));
    0
}

#[btf_tracepoint(function = "mm_filemap_map_pages")]
fn map_pages(ctx: BtfTracePointContext) -> i32 {
    faults::fault(Object(ctx.arg(0)), ctx.arg(1), ctx.arg(2));
    0
}

#[btf_tracepoint(function = "mm_filemap_fault")]
fn fault(ctx: BtfTracePointContext) -> i32 {
    faults::fault(Object(ctx.arg(0)), ctx.arg(1), ctx.arg(1));
    0
}

#[btf_tracepoint(function = "writeback_dirty_folio")]
fn dirty_folio(ctx: BtfTracePointContext) -> i32 {
    references::dirty(Object(ctx.arg(0)), Object(ctx.arg(1)));
    0
}

#[btf_tracepoint(function = "mm_filemap_add_to_page_cache")]
fn add_folio(ctx: BtfTracePointContext) -> i32 {
    cache::inserted(Object(ctx.arg(0)));
    0
}

#[btf_tracepoint(function = "mm_filemap_delete_from_page_cache")]
fn delete_folio(ctx: BtfTracePointContext) -> i32 {
    cache::removed(Object(ctx.arg(0)));
    evictions::evicted(Object(ctx.arg(0)));
    0
}

#[btf_tracepoint(function = "sched_switch")]
fn switch(ctx: BtfTracePointContext) -> i32 {
    evictions::flush();
    stalls::switched(ctx.arg::<u64>(0) as u8 != 0, Object(ctx.arg(1)));
    0
}

#[btf_tracepoint(function = "sched_wakeup")]
fn wakeup(ctx: BtfTracePointContext) -> i32 {
    stalls::woken(Object(ctx.arg(0)));
    0
}

#[btf_tracepoint(function = "sched_waking")]
fn waking(ctx: BtfTracePointContext) -> i32 {
    handoffs::waking(Object(ctx.arg(0)));
    0
}

#[btf_tracepoint(function = "sched_process_fork")]
fn process_fork(ctx: BtfTracePointContext) -> i32 {
    processes::forked(Object(ctx.arg(1)));
    0
}

#[btf_tracepoint(function = "sched_process_exec")]
fn process_exec(_: BtfTracePointContext) -> i32 {
    processes::executed();
    0
}

#[btf_tracepoint(function = "sched_process_exit")]
fn process_exit(_: BtfTracePointContext) -> i32 {
    processes::exiting();
    0
}

#[fexit(function = "filemap_read")]
fn read_returned(ctx: FExitContext) -> i32 {
    let request = Object(ctx.arg(0));
    let bytes = ctx.arg::<i64>(3).wrapping_sub(ctx.arg::<i64>(2));
    let file = request.follow(Field::KiocbFile);
    read_ended(file, request.load(Field::KiocbPosition), bytes);
    0
}

#[fexit(function = "filemap_splice_read")]
fn splice_returned(ctx: FExitContext) -> i32 {
    read_ended(Object(ctx.arg(0)), Address(ctx.arg(1)).get(), ctx.arg(5));
    0
}

#[inline(always)]
fn read_ended(file: Object, end: u64, bytes: i64) {
    if bytes > 0 {
        let mapping = file.follow(Field::FileMapping);
        let shift = u64::from(PAGE_SHIFT) + page_scale();
        references::read(mapping, (end - bytes as u64) >> shift, (end - 1) >> shift);
    }
}

#[fentry(function = "filemap_map_pages")]
fn map_pages_entered(ctx: FEntryContext) -> i32 {
    faults::fault(faulting_mapping(Object(ctx.arg(0))), ctx.arg(1), ctx.arg(2));
    0
}

#[fentry(function = "filemap_fault")]
fn fault_entered(ctx: FEntryContext) -> i32 {
    let fault = Object(ctx.arg(0));
    let page = fault.load(Field::FaultPage);
    faults::fault(faulting_mapping(fault), page, page);
    0
}

#[kprobe]
fn read_probed(ctx: ProbeContext) -> i32 {
    let request = Address(arch::arm64_argument(&ctx, 0));
    let mapping = request.follow(Field::KiocbFile).follow(Field::FileMapping);
    let start: u64 = request.load(Field::KiocbPosition);
    let bytes: u64 = Address(arch::arm64_argument(&ctx, 1)).load(Field::IteratorCount);
    if bytes > 0 && start < mapping.follow(Field::MappingHost).load(Field::InodeSize) {
        let shift = u64::from(PAGE_SHIFT) + page_scale();
        references::read_batch(mapping, start >> shift, (start + bytes - 1) >> shift);
    }
    0
}

#[kprobe]
fn map_pages_probed(ctx: ProbeContext) -> i32 {
    let argument = |index| arch::arm64_argument(&ctx, index);
    faults::fault(faulting_mapping(Address(argument(0))), argument(1), argument(2));
    0
}

#[kprobe]
fn fault_probed(ctx: ProbeContext) -> i32 {
    let fault = Address(arch::arm64_argument(&ctx, 0));
    let page = fault.load(Field::FaultPage);
    faults::fault(faulting_mapping(fault), page, page);
    0
}

#[inline(always)]
fn faulting_mapping<P: Pointer>(fault: P) -> P {
    fault.follow(Field::FaultVma).follow(Field::VmaFile).follow(Field::FileMapping)
}

// The kernel offers its memory-reading helpers only under a GPL-compatible licence, as MIT is.
#[unsafe(link_section = "license")]
#[unsafe(no_mangle)]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses an endless loop, so a probe that could panic never loads.
    loop {}
}
