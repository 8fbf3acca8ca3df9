//! What the kernel has counted of this process's own work.

use std::mem::MaybeUninit;

/// `who` is one of the C library's `RUSAGE_` values.
pub fn of(who: libc::c_int) -> libc::rusage {
    let mut usage = MaybeUninit::<libc::rusage>::zeroed();
    // SAFETY: the call writes one `rusage`, and zeros are a valid one if it fails.
    unsafe {
        libc::getrusage(who, usage.as_mut_ptr());
        usage.assume_init()
    }
}
