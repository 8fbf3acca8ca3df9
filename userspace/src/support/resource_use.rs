//! ampd's own processor time and memory.

use std::io;
use std::mem::MaybeUninit;
use std::process::{Child, Command};
use std::time::Duration;

use derive_more::{Deref, DerefMut};
use parking_lot::Mutex;

use super::units::kernel_page_size;

/// The helpers that have yet to be waited for. Only then does the kernel add their time to ours.
static HELPERS: Mutex<Vec<u32>> = Mutex::new(Vec::new());

/// A child process whose work counts as ampd's.
#[derive(Deref, DerefMut)]
pub struct Counted(Child);

impl Counted {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        command.spawn().inspect(|child| HELPERS.lock().push(child.id())).map(Self)
    }

    /// Kills it, and waits for it.
    pub fn end(&mut self) {
        self.kill().ok();
        self.wait().ok();
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        HELPERS.lock().retain(|&pid| pid != self.id());
    }
}

/// `who` is one of the C library's `RUSAGE_` values.
pub fn of(who: libc::c_int) -> libc::rusage {
    let mut usage = MaybeUninit::<libc::rusage>::zeroed();
    // SAFETY: the call writes one `rusage`, and zeros are a valid one if it fails.
    unsafe {
        libc::getrusage(who, usage.as_mut_ptr());
        usage.assume_init()
    }
}

/// The processor time of ampd and of its helpers, running or ended.
pub fn processor_time() -> Duration {
    let time = |it: libc::timeval| Duration::new(it.tv_sec as u64, it.tv_usec as u32 * 1000);
    let ended = of(libc::RUSAGE_CHILDREN);
    let running = HELPERS.lock().iter().copied().chain([0]).filter_map(time_of).sum::<Duration>();
    running + time(ended.ru_utime) + time(ended.ru_stime)
}

/// The processor time of the calling thread.
pub fn thread_time() -> Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    Duration::try_from(time).unwrap_or_default()
}

/// The memory that ampd has resident, or zero if procfs does not say.
pub fn resident_bytes() -> u64 {
    let figures = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = figures.split(' ').nth(1).and_then(|pages| pages.parse::<u64>().ok());
    pages.unwrap_or(0) * kernel_page_size()
}

/// Gives the kernel the free pages in the middle of the heap, which the allocator would keep.
pub fn return_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it touches nothing that is allocated, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// The processor time of a process. Zero means this one.
pub fn time_of(pid: u32) -> Option<Duration> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes one value, through a pointer to one of its type.
    let is_known = unsafe {
        libc::clock_getcpuclockid(pid as libc::pid_t, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    is_known.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::process::Stdio;

    use super::*;

    #[test]
    fn a_helpers_time_counts_while_it_runs() {
        let script = "i=0; while [ $i -lt 200000 ]; do i=$((i + 1)); done; echo; read line";
        let mut command = Command::new("sh");
        command.args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut helper = Counted::spawn(&mut command).unwrap();
        helper.stdout.take().unwrap().read_exact(&mut [0]).unwrap();

        let (its, ours) = (time_of(helper.id()).unwrap(), time_of(0).unwrap());
        assert!(!its.is_zero() && processor_time() >= ours + its);
        helper.end();
    }
}
