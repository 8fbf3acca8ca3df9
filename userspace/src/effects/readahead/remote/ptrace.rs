//! The requests to ptrace that a remote call makes.

use std::io;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

const GET_SIGNAL_MASK: u32 = 0x420a;
const SET_SIGNAL_MASK: u32 = 0x420b;
const GET_SECCOMP_FILTER: u32 = 0x420c;
const GET_RSEQ: u32 = 0x420f;
const GET_CALL_DISPATCH: u32 = 0x4211;
/// The most instructions in a seccomp filter.
const MAX_FILTER: usize = 4096;
/// A thread stops only once its disk read is over. One that takes longer is let go.
const PATIENCE: Duration = Duration::from_secs(2);

/// A thread that the calling thread traces. The kernel lets it go when the caller ends.
pub struct Seized(libc::pid_t);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Interrupted,
    EnteringCall,
    /// It is about to take this signal.
    Signalled(i32),
    /// Its process is being stopped.
    Suspended,
}

impl Stop {
    fn signal(self) -> usize {
        if let Self::Signalled(signal) = self { signal as usize } else { 0 }
    }
}

/// Makes the news of stops wait for [`Seized::wait`]. Threads that start later inherit this.
pub fn hold_back_notices() {
    // SAFETY: the set is initialised, and the old mask is not asked for.
    unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &notices(), null_mut()) };
}

fn notices() -> libc::sigset_t {
    // SAFETY: zeros are an empty set, to which this adds a valid signal.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sigaddset(&mut set, libc::SIGCHLD);
        set
    }
}

impl Seized {
    /// The thread runs on.
    pub fn new(tid: u32) -> io::Result<Self> {
        // Without this, our death at a system-call stop would leave the thread a fatal SIGTRAP.
        let (this, options) = (Self(tid as libc::pid_t), libc::PTRACE_O_TRACESYSGOOD as usize);
        this.order(libc::PTRACE_SEIZE, options).map(|()| this)
    }

    pub fn interrupt(&self) -> io::Result<()> {
        self.order(libc::PTRACE_INTERRUPT, 0)
    }

    pub fn run_to_call(&self) -> io::Result<Stop> {
        self.order(libc::PTRACE_SYSCALL, 0).and_then(|()| self.wait())
    }

    /// Lets the thread finish its present call or take its signal, and stops it before its next
    /// instruction.
    pub fn go_past(&self, stop: Stop) -> io::Result<Stop> {
        self.interrupt()?;
        self.order(libc::PTRACE_CONT, stop.signal()).and_then(|()| self.wait())
    }

    /// Lets the thread go, with the signal that it was about to take.
    pub fn release(self, stop: Stop) -> io::Result<()> {
        self.order(libc::PTRACE_DETACH, stop.signal())
    }

    pub fn wait(&self) -> io::Result<Stop> {
        use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
        // Collecting a stop would clear its signal, which our death would then lose.
        let all_threads = WaitIdOptions::from_bits_retain(libc::__WALL as u32);
        let options = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | all_threads;
        let options = options | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let (thread, deadline) = (Pid::from_raw(self.0), Instant::now() + PATIENCE);
        let thread = thread.ok_or(io::ErrorKind::NotFound)?;
        loop {
            if let Some(status) = waitid(WaitId::Pid(thread), options)? {
                let code = status.trapping_signal().ok_or(rustix::io::Errno::SRCH)?;
                return Ok(match (code >> 8, code & 0xff) {
                    (0, signal) if signal == libc::SIGTRAP | 0x80 => Stop::EnteringCall,
                    (0, signal) => Stop::Signalled(signal),
                    (_, libc::SIGTRAP) => Stop::Interrupted,
                    _ => Stop::Suspended,
                });
            }
            let left =
                deadline.checked_duration_since(Instant::now()).ok_or(io::ErrorKind::TimedOut)?;
            let left =
                libc::timespec { tv_sec: left.as_secs() as _, tv_nsec: left.subsec_nanos().into() };
            // SAFETY: both structures are initialised, and the signal's details are not asked for.
            unsafe { libc::sigtimedwait(&notices(), null_mut(), &left) };
        }
    }

    /// Fills the start of `bytes` with a set of registers, and returns its length.
    pub fn read_registers(&self, set: usize, bytes: &mut [u8]) -> io::Result<usize> {
        let mut place = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: bytes.len() };
        // SAFETY: the kernel writes no more than the `iovec` allows.
        unsafe { self.request(libc::PTRACE_GETREGSET, set, &mut place) }.map(|_| place.iov_len)
    }

    pub fn write_registers(&self, set: usize, bytes: &[u8]) -> io::Result<()> {
        let mut place =
            libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        // SAFETY: the kernel only reads the bytes that the `iovec` names.
        unsafe { self.request(libc::PTRACE_SETREGSET, set, &mut place) }.map(drop)
    }

    pub fn blocked_signals(&self) -> io::Result<u64> {
        self.read::<1>(GET_SIGNAL_MASK).map(|[mask]| mask)
    }

    pub fn block_signals(&self, mut mask: u64) -> io::Result<()> {
        // SAFETY: the kernel reads the eight bytes of `mask`.
        unsafe { self.request(SET_SIGNAL_MASK, size_of_val(&mask), &mut mask) }.map(drop)
    }

    /// The address of the thread's `struct rseq`, if it has one.
    pub fn restartable_sequences(&self) -> Option<u64> {
        self.read::<3>(GET_RSEQ).ok().map(|[address, ..]| address).filter(|&address| address != 0)
    }

    /// Whether it handles its own system calls, as Wine does.
    pub fn dispatches_calls(&self) -> bool {
        self.read::<4>(GET_CALL_DISPATCH).is_ok_and(|[mode, ..]| mode != 0)
    }

    /// Each of its seccomp filters.
    pub fn filters(&self) -> io::Result<Vec<Vec<u64>>> {
        let (mut filters, mut program) = (Vec::new(), [0u64; MAX_FILTER]);
        loop {
            // SAFETY: no filter is longer than `program`.
            match unsafe { self.request(GET_SECCOMP_FILTER, filters.len(), &mut program) } {
                Ok(length) => filters.push(program[..length].to_vec()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(filters),
                Err(error) => return Err(error),
            }
        }
    }

    fn read<const WORDS: usize>(&self, request: u32) -> io::Result<[u64; WORDS]> {
        let mut words = [0; WORDS];
        // SAFETY: each request that comes here writes no more than the size that it is given.
        unsafe { self.request(request, size_of_val(&words), &mut words) }.map(|_| words)
    }

    fn order(&self, request: u32, value: usize) -> io::Result<()> {
        // SAFETY: each request that comes here takes its last argument as a number.
        unsafe { self.request(request, 0, std::ptr::without_provenance_mut::<u8>(value)) }.map(drop)
    }

    /// # Safety
    ///
    /// `data` must be valid for whatever the request does with it.
    unsafe fn request<T>(&self, request: u32, number: usize, data: *mut T) -> io::Result<usize> {
        // SAFETY: the caller answers for `data`, and no request here takes another pointer.
        let result = unsafe { libc::syscall(libc::SYS_ptrace, request, self.0, number, data) };
        usize::try_from(result).map_err(|_| io::Error::last_os_error())
    }
}
