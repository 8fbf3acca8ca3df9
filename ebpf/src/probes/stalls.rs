//! The time that threads sleep for storage, and its cause.
//!
//! A stall is an uninterruptible sleep, from the switch to the wake-up. The scheduler marks some of
//! those as being for I/O, but not a wait for the journal or for a lock, so the system call decides
//! too. An idle io_uring has that mark, but can be interrupted.

use ampd_ebpf::{DiskRead, Field, Setting, cause, kind};
use bytemuck::Zeroable;

use crate::arch::{self, Call, Registers};
use crate::files::Inode;
use crate::kernel::{Address, Object, Pointer, nanoseconds, setting};
use crate::sampling::site_key;
use crate::threads::{self, Thread};
use crate::{handoffs, membership, ring, stacks};

/// Bits of a task's state. With the third, it is only waiting for work.
const INTERRUPTIBLE: u32 = 0x1;
const UNINTERRUPTIBLE: u32 = 0x2;
const NO_LOAD: u32 = 0x400;
/// The task flag `PF_MEMALLOC`, and the file flag `O_DSYNC`.
const RECLAIMING: u32 = 0x800;
const SYNCHRONOUS: u32 = 0o10_000;
/// While the daemon rests, stalls are added up to this many nanoseconds.
const RESTING_NANOSECONDS: u64 = 50_000_000;

/// A thread's latest stall.
#[repr(C)]
#[derive(Zeroable)]
pub struct Stall {
    /// Its length, until it is reported.
    pub nanoseconds: u64,
    /// When the present sleep began, or zero.
    pub since: u64,
    site: u64,
    context: u64,
    file: u64,
    cause: u16,
}

/// A thread's latest fault on a file, or dirtying of one. A page fault does not show what it is for.
#[repr(C)]
#[derive(Zeroable)]
pub struct Touch {
    pub site: u64,
    pub file: u64,
    pub kind: u8,
}

impl Stall {
    /// Whether it is reported together with the disk reads of the miss at this site.
    #[inline(always)]
    pub fn belongs_to_miss(&self, site: u64) -> bool {
        self.site == site && self.cause == cause::READ
    }
}

/// Runs at every switch on the machine, and at most of them only tests the task's state.
#[inline(always)]
pub fn switched(is_preempted: bool, task: Object) {
    let state: u32 = task.load(Field::TaskState);
    if !is_preempted && state & INTERRUPTIBLE != 0 {
        return handoffs::sleeping(task);
    }
    if is_preempted || state & (UNINTERRUPTIBLE | NO_LOAD) != UNINTERRUPTIBLE {
        return;
    }
    let is_for_files = !matches!(Registers::of(task).call(), Call::Fault | Call::Other);
    if (is_for_files || is_for_io(task) || is_reclaiming(task))
        // By then it has been forgotten, and its stack is gone.
        && task.load::<u32>(Field::TaskFlags) & membership::EXITING == 0
        && let Some(thread) = threads::current(task)
    {
        begin_stall(thread.index());
    }
}

/// The time on the run queue that follows is no part of the stall.
#[inline(always)]
pub fn woken(task: Object) {
    let Some(thread) = threads::known(task.load(Field::TaskPid)) else { return };
    let stall = &mut thread.stall;
    if stall.since == 0 {
        return;
    }
    stall.nanoseconds += nanoseconds().saturating_sub(stall.since);
    stall.since = 0;
    // Its miss, or its next use of pages, will tell more of these.
    let is_open = stall.belongs_to_miss(thread.miss_site)
        || (stall.file == 0 && matches!(stall.cause, cause::READ | cause::OTHER));
    if !is_open && (ring::control().resting == 0 || stall.nanoseconds >= RESTING_NANOSECONDS) {
        report(thread);
    }
}

/// Takes in that a thread which has stalled is using pages of `inode`.
#[inline(never)]
pub fn explain(thread: &mut Thread, registers: Registers, inode: Inode<impl Pointer>) {
    if thread.stall.belongs_to_miss(thread.miss_site) {
        return;
    }
    let is_same_call = thread.stall.site == site_key(thread, registers, 0);
    if is_same_call && matches!(thread.stall.cause, cause::READ | cause::OTHER) {
        // It waited for pages that were already on their way.
        (thread.stall.cause, thread.stall.file) = (cause::READ, inode.id());
    }
    report(thread);
}

/// Sends the latest stall, if it has not been sent.
#[inline(always)]
pub fn report(thread: &mut Thread) {
    if thread.stall.nanoseconds != 0 {
        send_stall(thread.index());
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn send_stall(index: u64) -> u32 {
    let thread = threads::at(index);
    let Stall { nanoseconds, context, file, cause, .. } = thread.stall;
    let (kind, pid, cgroup) = (kind::DISK_READ.into(), thread.pid, thread.cgroup);
    let is_urgent = cause == cause::READ && ring::is_long_wait(nanoseconds);
    ring::send(
        &DiskRead { kind, cause, pid, file, context, pages: 0, nanoseconds, cgroup },
        is_urgent,
    );
    thread.stall.nanoseconds = 0;
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn begin_stall(index: u64) -> u32 {
    let (thread, task) = (threads::at(index), Object::current_task());
    let registers = thread.registers(task);
    let site = site_key(thread, registers, 0);
    let has_missed = thread.miss_site == site;
    let Some((cause, mut file)) = classify(thread, task, registers, site) else { return 0 };
    let missed_metadata = core::mem::take(&mut thread.missed_metadata) != 0;
    let cause = match cause {
        cause::READ | cause::OTHER if has_missed => {
            // A block device that is read as a file is no metadata.
            let is_metadata = missed_metadata && file != thread.miss_file;
            if is_metadata { cause::METADATA } else { cause::READ }
        }
        _ => cause,
    };
    if has_missed && matches!(cause, cause::READ | cause::METADATA) {
        file = thread.miss_file;
    } else if cause == cause::READ && registers.in_read() {
        // Under an overlay, the descriptor's file is not the one that is cached.
        file = 0;
    }
    let is_for_miss = has_missed && cause == cause::READ;
    if !(is_for_miss && thread.stall.belongs_to_miss(site)) {
        if cause == cause::DIRECT {
            // A miss on its file's block map would otherwise be charged with all that it reads.
            thread.end_miss(task);
        } else if !is_for_miss {
            thread.settle_disk_reads(task);
        }
        if ring::control().resting == 0 || thread.stall.cause != cause {
            report(thread);
        }
    }
    let context = if is_for_miss { thread.miss_context } else { stacks::identify(thread, true) };
    let held = thread.stall.nanoseconds;
    thread.stall = Stall { nanoseconds: held, since: nanoseconds(), site, context, file, cause };
    0
}

/// The cause of the sleep that is beginning and the file that it is about, unless it is no stall.
#[inline(always)]
fn classify(thread: &Thread, task: Object, registers: Registers, site: u64) -> Option<(u16, u64)> {
    let (call, has_missed) = (registers.call(), thread.miss_site == site);
    let has_asked_disk = thread.unsettled_pages(task) != 0;
    Some(match call {
        // A writer that waits in reclaim waits for its own writeback.
        _ if call != Call::Write && is_reclaiming(task) => (cause::RECLAIM, 0),
        Call::Read | Call::Write | Call::SyncFile => {
            let opened = registers.first_file();
            let inode = Inode::of(opened.follow(Field::FileMapping));
            // Pipes, sockets and procfs have locks too, but no readahead.
            let is_storage = call == Call::SyncFile || inode.readahead() != 0;
            if !is_storage && !is_for_io(task) {
                return None;
            }
            let (cause, file) =
                (of_descriptor(call, opened, has_missed && has_asked_disk), inode.id());
            if !is_storage && cause != cause::DIRECT && has_asked_disk && !has_missed {
                // Its buffer was swapped out.
                return Some((cause::SWAP, 0));
            }
            if cause != cause::READ {
                inode.watch(file, thread.pid);
            }
            (cause, file)
        }
        Call::SyncMany => (cause::SYNC, 0),
        Call::Submit => (cause::DIRECT, 0),
        // Growing the table of descriptors waits for other processors.
        Call::Metadata if is_resizing(task) => return None,
        Call::Metadata => (cause::METADATA, 0),
        Call::Fault if has_asked_disk && !has_missed => (cause::SWAP, 0),
        Call::Fault if thread.touch.site == site => {
            let is_dirtying = thread.touch.kind == kind::DIRTY;
            (if is_dirtying { cause::WRITE } else { cause::READ }, thread.touch.file)
        }
        // It waits for what was read ahead from swap at its last stall.
        Call::Fault if thread.stall.cause == cause::SWAP => (cause::SWAP, 0),
        Call::Fault | Call::Other => (cause::OTHER, 0),
    })
}

#[inline(always)]
fn of_descriptor(call: Call, opened: Address, is_reading_in: bool) -> u16 {
    let flags: u32 = opened.load(Field::FileFlags);
    match call {
        Call::SyncFile => cause::SYNC,
        _ if flags & arch::direct_flag() != 0 => cause::DIRECT,
        _ if call == Call::Read || is_reading_in => cause::READ,
        _ if flags & SYNCHRONOUS != 0 => cause::SYNC,
        _ => cause::WRITE,
    }
}

#[inline(always)]
fn is_for_io(task: Object) -> bool {
    u64::from(task.load::<u8>(Field::TaskInIowait)) & setting(Setting::IowaitMask) != 0
}

#[inline(always)]
fn is_reclaiming(task: Object) -> bool {
    task.load::<u32>(Field::TaskFlags) & RECLAIMING != 0
}

#[inline(always)]
fn is_resizing(task: Object) -> bool {
    task.address().follow(Field::TaskFiles).load::<u8>(Field::FilesResizing) != 0
}
