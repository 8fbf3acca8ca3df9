//! Telling the daemon through which descriptors the target misses, so that it can tune them.

use ampd_ebpf::{Descriptor, Field, kind};

use crate::arch::Registers;
use crate::files::Inode;
use crate::kernel::Pointer;
use crate::ring;
use crate::threads::Thread;

/// `FMODE_RANDOM` and `FMODE_NOREUSE`.
const ADVISED_MODES: u32 = 1 << 12 | 1 << 23;

/// Reports the descriptor of the miss that has just begun, unless it has had advice. procfs does
/// not show that.
#[inline(never)]
pub fn report(thread: &Thread, inode: Inode, registers: Registers) {
    if !registers.in_read() {
        return;
    }
    let opened = registers.first_file();
    // `POSIX_FADV_SEQUENTIAL` leaves no mark but a doubled window.
    let is_advised = opened.load::<u32>(Field::FileMode) & ADVISED_MODES != 0
        || u64::from(opened.load::<u32>(Field::FileReadahead)) == 2 * inode.readahead();
    if inode.is_opened_by(opened) && !is_advised {
        let (pid, file, number) = (thread.pid, thread.miss_file, registers.first_argument());
        ring::send(&Descriptor { kind: kind::DESCRIPTOR.into(), pid, file, number }, false);
    }
}
