//! Copying a stack that was not recognised, for the daemon to unwind.

use ampd_ebpf::{Field, Reason, Setting, StackCopy, context, copy, kind, mix};
use aya_ebpf::helpers::generated::{bpf_loop, bpf_probe_read_kernel, bpf_probe_read_user};
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;

use crate::arch::{self, Registers};
use crate::kernel::{Entries, Object, Pointer, opaque, setting};
use crate::user_stack::{self, BULK_WORDS, PAGE_BYTES};
use crate::{handoffs, python, ring};

/// A guess at the depth of a stack whose top is unknown, such as a goroutine's.
const UNKNOWN_DEPTH: u64 = 28 << 10;
/// Half of the tickets go by fingerprint, and half by thread.
const HALF: u64 = (context::TICKETS.end - context::TICKETS.start) / 2;

/// The fingerprint of the stack last sent under each ticket.
#[map]
static SENT: Array<u64> = Array::with_max_entries(HALF as u32, 0);

/// Sends the current stack, unless it is already on its way, and returns its ticket.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn send_stack(pid: u32, tid: u32, site: u64, flags: u32, has_python: u32) -> u64 {
    let (backlog, most) = (ring::backlog(), setting(Setting::CopyBacklog));
    let depth = user_stack::depth(Registers::current().sp()).unwrap_or(UNKNOWN_DEPTH);
    // While the daemon lags, one busy call site would otherwise fill the buffer with copies.
    let is_lagging = backlog > most / 32 || ring::control().lagging != 0;
    let print = if is_lagging { fingerprint(site, depth) } else { 0 };
    let Some(sent) = SENT.entry((print % HALF) as u32) else { return context::OVERLOAD };
    let slot = if print == 0 { HALF + u64::from(tid) % HALF } else { print % HALF };
    let ticket = context::TICKETS.start + slot;
    if print != 0 && *sent == print {
        return ticket;
    }
    // Leave room for references, and for the stacks that matter more than a start-up fault's.
    let is_sent = backlog <= most >> u32::from(flags as u16 & copy::URGENT == 0)
        && (has_python == 0 || python::send_frames(site) != 0)
        && copy_stack(pid, ticket as u32, site, depth, flags) != 0;
    if !is_sent {
        ring::gave_up(Reason::NoRoomForStack);
        return context::OVERLOAD;
    }
    if print != 0 {
        *sent = print;
    }
    ticket
}

struct Scan<'a> {
    words: &'a [u64; BULK_WORDS],
    program: core::ops::Range<u64>,
    hash: u64,
}

/// A hash of every word that could be a return address, or zero if the stack is too deep. Stacks
/// that agree in all of those are the same stack.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn fingerprint(site: u64, depth: u64) -> u64 {
    if depth > 8 * BULK_WORDS as u64 {
        return 0;
    }
    let Some(words) = user_stack::read_words(Registers::current().sp(), depth / 8) else {
        return 0;
    };
    let memory = Object::current_task().follow(Field::TaskMm);
    let program = memory.load(Field::MmStartCode)..memory.load(Field::MmEndCode);
    let mut scan = Scan { words: &words, program, hash: site ^ Registers::current().link() };
    // SAFETY: `scan_word` has the signature that the helper calls, and `scan` outlives the call.
    unsafe { bpf_loop((depth / 8) as u32, scan_word as *mut _, (&raw mut scan).cast(), 0) };
    scan.hash
}

#[inline(never)]
extern "C" fn scan_word(index: u64, scan: &mut Scan) -> i64 {
    let word = arch::unsigned(scan.words[index as usize % BULK_WORDS]);
    if scan.program.contains(&word) || arch::shared_code().contains(&word) {
        scan.hash = mix(scan.hash, word ^ index << 48);
    }
    0
}

struct Label {
    pid: u32,
    ticket: u32,
    site: u64,
    depth: u64,
    flags: u16,
    is_urgent: bool,
}

#[repr(C)]
struct Copy<const BYTES: usize> {
    header: StackCopy,
    bytes: [u8; BYTES],
}

/// A reservation must have a constant size. Those that are filled by the page have one to spare.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn copy_stack(pid: u32, ticket: u32, site: u64, depth: u64, flags: u32) -> u32 {
    let task = Object::current_task();
    let is_first = task.load::<u32>(Field::TaskPid) == task.load::<u32>(Field::TaskTgid);
    let flags = flags as u16 | if is_first { copy::FIRST_THREAD } else { 0 };
    // A runtime's frames must be read before they change. A native stack is all in its copy.
    let is_urgent = handoffs::is_managed(pid) || (flags & copy::URGENT != 0 && ring::is_news_due());
    let label = &Label { pid, ticket, site, depth, flags, is_urgent };
    let at_once = match label.depth {
        0..=0x800 => reserve_and_fill::<0x800>(label, fill_at_once),
        0x801..=0x2000 => reserve_and_fill::<0x2000>(label, fill_at_once),
        _ => false,
    };
    let is_sent = at_once
        || match label.depth {
            0..=0x8000 => reserve_and_fill::<0x9000>(label, fill_by_page),
            0x8001..=0x20000 => reserve_and_fill::<0x21000>(label, fill_by_page),
            _ => reserve_and_fill::<0x81000>(label, fill_by_page),
        };
    is_sent.into()
}

#[inline(always)]
fn reserve_and_fill<const BYTES: usize>(
    label: &Label,
    fill: impl FnOnce(&mut [u8; BYTES], u64, u64) -> Option<u64>,
) -> bool {
    let flags = ring::wake_flags(BYTES as u64, label.is_urgent);
    let Some(mut entry) = ring::RECORDS.reserve::<Copy<BYTES>>(0) else { return false };
    // SAFETY: the reservation is ours until submitted, and any bytes are a valid `Copy`.
    let Copy { header, bytes } = unsafe { entry.assume_init_mut() };
    let registers = Registers::current();
    let Some(length) = fill(bytes, registers.sp(), label.depth) else {
        entry.discard(flags);
        return false;
    };
    let (saved, size) = (header.registers.as_mut_ptr(), setting(Setting::RegisterBytes));
    // SAFETY: the verifier checks that `size` fits the destination, and the helper the source.
    unsafe { bpf_probe_read_kernel(saved.cast(), size as u32, registers.0.0.cast()) };
    header.kind = kind::STACK.into();
    header.flags = label.flags;
    header.pid = label.pid;
    header.ticket = label.ticket;
    header.site = label.site;
    header.length = length as u32;
    entry.submit(flags);
    true
}

/// Fails if any page is absent, as one of a large buffer that was never written is.
#[inline(always)]
fn fill_at_once<const BYTES: usize>(bytes: &mut [u8; BYTES], sp: u64, depth: u64) -> Option<u64> {
    let length = opaque(depth).min(BYTES as u64);
    // SAFETY: `length` is at most the size of `bytes`, and the helper checks the source.
    let error =
        unsafe { bpf_probe_read_user(bytes.as_mut_ptr().cast(), length as u32, sp as *const _) };
    (error == 0).then_some(length)
}

struct Paging<'a, const BYTES: usize> {
    bytes: &'a mut [u8; BYTES],
    sp: u64,
    /// Where the last page that could be read ends.
    readable: u64,
}

/// Absent pages are left as zeros.
#[inline(always)]
fn fill_by_page<const BYTES: usize>(bytes: &mut [u8; BYTES], sp: u64, depth: u64) -> Option<u64> {
    let wanted = depth.min(BYTES as u64 - PAGE_BYTES);
    let pages = (wanted + sp % PAGE_BYTES).div_ceil(PAGE_BYTES) as u32;
    let mut paging = Paging { bytes, sp, readable: 0 };
    // SAFETY: `copy_page` has the signature that the helper calls, and `paging` outlives the call.
    unsafe { bpf_loop(pages, copy_page::<BYTES> as *mut _, (&raw mut paging).cast(), 0) };
    Some(paging.readable.min(wanted))
}

#[inline(never)]
extern "C" fn copy_page<const BYTES: usize>(index: u64, paging: &mut Paging<BYTES>) -> i64 {
    let end = (u64::from(index as u32) + 1) * PAGE_BYTES - paging.sp % PAGE_BYTES;
    let start = opaque(end.saturating_sub(PAGE_BYTES)).min(BYTES as u64 - PAGE_BYTES);
    let length = opaque(end - start).min(PAGE_BYTES) as u32;
    let place = paging.bytes.as_mut_ptr().wrapping_add(start as usize);
    // SAFETY: a whole page fits after `start`, and the helper checks the source.
    if unsafe { bpf_probe_read_user(place.cast(), length, (paging.sp + start) as *const _) } == 0 {
        paging.readable = end;
    }
    0
}
