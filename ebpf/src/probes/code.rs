//! Learning where code is mapped, without procfs: a short process is gone before that can be read.
//!
//! The first instruction run from a new mapping faults, so looking up the program counter of each
//! file fault finds every mapping before any of its frames can be on a stack.

use core::ffi::c_void;

use ampd_ebpf::{CodeMapping, Field, kind, mix};
use aya_ebpf::helpers::generated::bpf_find_vma;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;

use crate::arch::Registers;
use crate::files::{self, Inode};
use crate::kernel::{Entries, Object, PAGE_SHIFT, Pointer, Table, page_scale};
use crate::threads::Thread;
use crate::{membership, ring};

const SLOTS: u32 = 16_384;

/// A hash of what was last reported for each address of each process.
#[map]
static REPORTED: Array<u64> = Array::with_max_entries(SLOTS, 0);

/// The files that code has been run from. One that loses its entry costs some copies of stacks.
#[unsafe(no_mangle)]
static BINARIES: Table<u64, 4096> = Table::zeroed();

#[inline(always)]
pub fn is_binary(file: u64) -> bool {
    *BINARIES.slot(file) == file
}

/// Reports the mapping that the faulting instruction lies in, if it is new.
#[inline(always)]
pub fn learn(thread: &mut Thread) {
    let ip = Registers::current().ip();
    if thread.code_page == ip >> PAGE_SHIFT {
        return;
    }
    if find_mapping(thread.pid, ip) == 0 {
        thread.code_page = ip >> PAGE_SHIFT;
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn find_mapping(pid: u32, ip: u64) -> i64 {
    let mut pid = u64::from(pid);
    let task = Object::current_task().0.cast_mut().cast();
    // SAFETY: `found` has the signature that the helper calls, and `pid` outlives the call.
    unsafe { bpf_find_vma(task, ip, found as *mut c_void, (&raw mut pid).cast(), 0) }
}

#[inline(never)]
extern "C" fn found(_task: *const u8, vma: *const u8, pid: &u64) -> i64 {
    let (vma, pid) = (Object(vma), *pid as u32);
    let file = vma.follow(Field::VmaFile);
    if file.0.is_null() {
        return 0;
    }
    let inode = Inode::of(file.follow(Field::FileMapping));
    let mapping = CodeMapping {
        kind: kind::MAPPING.into(),
        pid,
        file: inode.id(),
        start: vma.load(Field::VmaStart),
        end: vma.load(Field::VmaEnd),
        page: vma.load::<u64>(Field::VmaPage) << page_scale(),
    };
    *BINARIES.slot(mapping.file) = mapping.file;
    let Some(process) = membership::process(pid) else { return 0 };
    let place = mix(process.space, mapping.start);
    let code = mix(mix(mapping.start, mapping.file), mapping.page << 32 ^ mapping.end);
    let contents = place ^ code;
    let Some(reported) = REPORTED.entry(place as u32 % SLOTS) else { return 0 };
    if *reported != contents {
        // Other code may have lain here, so the stacks learnt so far cannot be trusted. A sum is
        // the same for the children of one parent that have run the same code, in whatever order.
        process.image = process.image.wrapping_add(code);
        files::announce(inode.number(), mapping.file, pid, file.address().number());
        if ring::send(&mapping, false) {
            *reported = contents;
        }
    }
    0
}
