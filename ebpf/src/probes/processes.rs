//! Following the target through fork, exec and exit.

use ampd_ebpf::{Field, kind};

use crate::kernel::{Object, Pointer};
use crate::membership::{self, TRACED, announce};
use crate::{handoffs, progress, python, stalls, threads};

#[inline(always)]
pub fn forked(child: Object) {
    let tid: u32 = child.load(Field::TaskPid);
    threads::forget(tid);
    if tid != child.load::<u32>(Field::TaskTgid) {
        // A pool may start a thread for its first task, and so wake none.
        if let Some(starter) = threads::known(Object::current_task().load(Field::TaskPid)) {
            starter.calling.is_caller = 1;
        }
        return;
    }
    let Some(parent) = threads::current(Object::current_task()) else {
        return membership::pass_on_exemption(child);
    };
    let pid = membership::visible_pid(child);
    if membership::enrol(pid, parent.cgroup, Some(parent.pid)) {
        python::inherit(parent.pid, pid);
        announce(kind::FORK, pid, parent.pid);
    } else {
        announce(kind::REFUSED, pid, parent.pid);
    }
}

#[inline(always)]
pub fn executed() {
    let task = Object::current_task();
    let Some(thread) = threads::current(task) else { return };
    thread.end_miss(task);
    thread.flush();
    thread.send_disk_reads();
    stalls::report(thread);
    let pid = thread.pid;
    threads::forget(thread.tid);
    if membership::enrol(pid, thread.cgroup, None) {
        announce(kind::EXEC, pid, 0);
    }
}

#[inline(always)]
pub fn exiting() {
    let task = Object::current_task();
    if let Some(thread) = threads::known(task.load(Field::TaskPid)) {
        thread.end_miss(task);
        thread.flush();
        thread.send_disk_reads();
        stalls::report(thread);
        progress::advance_long_read(thread, u64::MAX);
        handoffs::exiting(thread);
    }
    threads::forget(task.load(Field::TaskPid));
    if task.follow(Field::TaskSignal).load::<u32>(Field::SignalLive) != 0 {
        return;
    }
    // Two threads can both see that none is left; only one removes the entry.
    let pid = membership::visible_pid(task);
    if TRACED.remove(pid).is_ok() {
        let was_killed =
            (task.address().follow(Field::TaskSignal).load::<u64>(Field::SignalVictim) != 0).into();
        membership::send_lifecycle(kind::EXIT, pid, 0, was_killed, run_time(task));
    }
}

/// The processor time of a process whose last thread this is. The kernel has added up that of the
/// others, but for the first, which stays until the end.
#[inline(always)]
fn run_time(task: Object) -> u64 {
    let is_first = task.load::<u32>(Field::TaskPid) == task.load::<u32>(Field::TaskTgid);
    let first = if is_first { 0 } else { task.follow(Field::TaskLeader).load(Field::TaskRunTime) };
    let others: u64 = task.follow(Field::TaskSignal).load(Field::SignalRunTime);
    first + others + task.load::<u64>(Field::TaskRunTime)
}
