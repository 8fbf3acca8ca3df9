//! Following the target through fork, exec and exit.

use ampd_ebpf::{Field, kind};

use crate::kernel::{Object, Pointer};
use crate::membership::{self, TRACED, announce};
use crate::{progress, python, threads};

#[inline(always)]
pub fn forked(child: Object) {
    let tid: u32 = child.load(Field::TaskPid);
    threads::forget(tid);
    if tid != child.load::<u32>(Field::TaskTgid) {
        return;
    }
    let Some(parent) = threads::current(Object::current_task()) else {
        return membership::pass_on_exemption(child);
    };
    let pid = membership::visible_pid(child);
    if membership::enrol(pid, membership::cgroup_of(parent.pid)) {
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
    let pid = thread.pid;
    threads::forget(thread.tid);
    if membership::enrol(pid, membership::cgroup_of(pid)) {
        announce(kind::EXEC, pid, 0);
    }
}

#[inline(always)]
pub fn exiting() {
    let task = Object::current_task();
    if let Some(thread) = threads::current(task) {
        thread.end_miss(task);
        thread.flush();
        thread.send_disk_reads();
        progress::advance_long_read(thread, u64::MAX);
    }
    threads::forget(task.load(Field::TaskPid));
    if task.follow(Field::TaskSignal).load::<u32>(Field::SignalLive) != 0 {
        return;
    }
    // Two threads can both see that none is left; only one removes the entry.
    let pid = membership::visible_pid(task);
    if TRACED.remove(pid).is_ok() {
        announce(kind::EXIT, pid, 0);
    }
}
