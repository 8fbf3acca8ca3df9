//! Threads that hand work to others and wait for it. The daemon names a pool's reads after them.

use ampd_ebpf::{Field, Handoff, context, copy, kind, step};
use aya_ebpf::macros::map;
use aya_ebpf::maps::LruHashMap;
use bytemuck::Zeroable;

use crate::arch::Registers;
use crate::kernel::{Object, Pointer, nanoseconds};
use crate::threads::{self, Thread};
use crate::{python, ring, stacks};

/// A thread's steps are reported, and their stacks copied, at these intervals in nanoseconds. Each may run
/// ahead by a burst.
const STEP_INTERVAL: u64 = 1_000_000;
const COPY_INTERVAL: u64 = 50_000_000;
const BURST: u64 = 1_000_000_000;
/// The daemon takes about this long to learn a stack from its copy.
const LEARNING: u64 = 2_000_000;

/// The processes that run a managed language. Zero means that only the first thread is followed.
#[map]
static CALLERS: LruHashMap<u32, u32> = LruHashMap::with_max_entries(4096, 0);

#[repr(C)]
#[derive(Zeroable)]
pub struct Calling {
    /// For handing over, and for waiting.
    allowances: [Allowance; 2],
    /// Nonzero from when it wakes or starts a thread until it sleeps on anything but a futex.
    pub is_caller: u32,
    has_skipped: u32,
}

#[repr(C)]
#[derive(Zeroable)]
struct Allowance {
    step_due: u64,
    copy_due: u64,
    copied_at: u64,
}

#[inline(always)]
pub fn is_managed(pid: u32) -> bool {
    ring::control().has_runtimes != 0 && CALLERS.get_ptr(pid).is_some()
}

/// Runs at every wake-up on the machine, in the thread that causes it.
#[inline(always)]
pub fn waking(woken: Object) {
    if ring::control().has_runtimes == 0 {
        return;
    }
    let task = Object::current_task();
    if woken.load::<u32>(Field::TaskTgid) == task.load::<u32>(Field::TaskTgid)
        && Registers::of(task).in_futex()
        && let Some(thread) = threads::current(task)
    {
        note_step(thread.index(), step::HANDS_OVER);
    }
}

/// The current thread is going to sleep by choice.
#[inline(always)]
pub fn sleeping(task: Object) {
    if ring::control().has_runtimes != 0
        && let Some(thread) = threads::known(task.load(Field::TaskPid))
        && thread.calling.is_caller != 0
    {
        let registers = Registers::of(task);
        let other = if registers.in_epoll() { step::POLLS } else { step::LEAVES };
        note_step(thread.index(), if registers.in_futex() { step::WAITS } else { other });
    }
}

#[inline(always)]
pub fn exiting(thread: &Thread) {
    if thread.calling.allowances[0].step_due | thread.calling.allowances[1].step_due != 0 {
        send(thread, step::EXITS, 0);
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn note_step(index: u64, step: u32) -> u32 {
    let (thread, task) = (threads::at(index), Object::current_task());
    let is_first = task.load::<u32>(Field::TaskPid) == task.load::<u32>(Field::TaskTgid);
    if step <= step::WAITS && python::is_own_lock(thread.pid, Registers::of(task).first_argument())
    {
        return 0;
    }
    // SAFETY: the value is a plain integer, read at once.
    let is_followed = unsafe { CALLERS.get(thread.pid) }.is_some_and(|&all| all != 0 || is_first);
    thread.calling.is_caller = (is_followed && step <= step::WAITS).into();
    let (now, which) = (nanoseconds(), step as usize % 2);
    let Allowance { step_due, copy_due, copied_at } = thread.calling.allowances[which];
    if thread.calling.is_caller != 0 && step_due <= now + BURST {
        let may_copy = copy_due <= now + BURST && now >= copied_at + LEARNING;
        let flags = copy::HANDOFF | if may_copy { copy::URGENT } else { 0 };
        let context = stacks::identify_as(thread, flags);
        let allowance = &mut thread.calling.allowances[which];
        allowance.step_due = allowance.step_due.max(now) + STEP_INTERVAL;
        if context::TICKETS.contains(&context) {
            (allowance.copy_due, allowance.copied_at) =
                (allowance.copy_due.max(now) + COPY_INTERVAL, now);
        }
        thread.calling.has_skipped = 0;
        send(thread, step, context);
    } else if is_followed && thread.calling.has_skipped == 0 {
        thread.calling.has_skipped = thread.calling.is_caller;
        send(thread, if step <= step::WAITS { step::SKIPS } else { step }, 0);
    }
    0
}

#[inline(always)]
fn send(&Thread { pid, tid, .. }: &Thread, step: u32, context: u64) {
    ring::send(&Handoff { kind: kind::HANDOFF.into(), step, pid, tid, context }, false);
}
