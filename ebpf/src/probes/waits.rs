//! The time that threads wait for disk reads.
//!
//! The scheduler marks a thread that sleeps for I/O. Such a sleep is for a read if its call has
//! missed, or goes on to use cached pages, as after readahead that was already under way. Any
//! other, as in `fsync`, is forgotten.

use ampd_ebpf::{Field, Setting};

use crate::arch::Registers;
use crate::files::Inode;
use crate::kernel::{Object, Pointer, nanoseconds, setting};
use crate::sampling::site_key;
use crate::stacks;
use crate::threads::{self, Thread};

/// Runs at every switch on the machine, and at most of them only tests two bits.
#[inline(always)]
pub fn switched(previous: Object, next: Object) {
    if is_waiting(previous)
        && let Some(thread) = threads::current(previous)
    {
        let site = site_key(thread, thread.registers(previous), 0);
        if thread.wait_site != site {
            thread.settle_disk_reads(previous);
            (thread.wait_site, thread.waited) = (site, 0);
        }
        thread.asleep_since = nanoseconds();
    }
    if is_waiting(next)
        && let Some(thread) = threads::known(next.load(Field::TaskPid))
        && thread.asleep_since != 0
    {
        thread.waited += nanoseconds().saturating_sub(thread.asleep_since);
        thread.asleep_since = 0;
    }
}

#[inline(always)]
fn is_waiting(task: Object) -> bool {
    u64::from(task.load::<u8>(Field::TaskInIowait)) & setting(Setting::IowaitMask) != 0
}

/// Takes in that a thread which has waited is using pages of `inode`.
#[inline(never)]
pub fn explain(
    thread: &mut Thread,
    task: Object,
    registers: Registers,
    inode: Inode<impl Pointer>,
) {
    if thread.wait_site == thread.miss_site {
        return;
    }
    if thread.wait_site == site_key(thread, registers, 0) {
        thread.settle_disk_reads(task);
        thread.miss_context = stacks::identify(thread, true);
        (thread.miss_site, thread.miss_file) = (thread.wait_site, inode.id());
    } else {
        thread.waited = 0;
    }
}
