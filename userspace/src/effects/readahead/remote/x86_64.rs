//! What a remote call must know of x86-64.

use std::io;

use super::ptrace::Seized;

/// `mov $15, %rax; syscall` as assemblers write it: the call to `rt_sigreturn` that ends every
/// signal handler, and so is in every C library and in Go's runtime.
pub const SIGNAL_RETURNS: [&[u8]; 2] =
    [b"\x48\xc7\xc0\x0f\0\0\0\x0f\x05", b"\xb8\x0f\0\0\0\x0f\x05"];
/// `AUDIT_ARCH_X86_64`, as seccomp filters are told it.
pub const AUDIT_ARCH: u32 = 0xc000_003e;
/// Room for a signal frame with the largest register state, which is AMX's.
pub const FRAME_BYTES: usize = 16 << 10;

/// Calls that go on where they left off after a stop. Others may need our help for that, and fail
/// with `EINTR` if we die just then.
pub const RESUMABLE_CALLS: [libc::c_long; 13] = [
    libc::SYS_futex,
    libc::SYS_read,
    libc::SYS_pread64,
    libc::SYS_nanosleep,
    libc::SYS_clock_nanosleep,
    libc::SYS_poll,
    libc::SYS_ppoll,
    libc::SYS_select,
    libc::SYS_pselect6,
    libc::SYS_wait4,
    libc::SYS_waitid,
    libc::SYS_accept4,
    libc::SYS_pause,
];

const NT_PRSTATUS: usize = 1;
const NT_X86_XSTATE: usize = 0x202;
const USER_CS: u64 = 0x33;
const SYSCALL_BYTES: u64 = 2;
/// What the kernel leaves in `rax` of a call that it means to start again.
const RESTART_CODES: [i64; 4] = [-512, -513, RESTART_UNLESS_HANDLED, -516];
const RESTART_UNLESS_HANDLED: i64 = -514;
/// `UC_FP_XSTATE`, `UC_SIGCONTEXT_SS` and `UC_STRICT_RESTORE_SS`.
const CONTEXT_FLAGS: u64 = 7;
/// Where the frame has its vector registers, which need 64-byte alignment.
const XSAVE_AT: usize = 512;
/// Places in an XSAVE area: the kernel's own note, the header, and the first extension.
const XSAVE_NOTE: usize = 464;
const XSAVE_HEADER: usize = 512;
const XSAVE_EXTENSIONS: usize = 576;
const XSAVE_MAGIC: [u32; 2] = [0x4650_5853, 0x4650_5845];

/// A thread's general registers.
#[derive(Clone, Copy)]
pub struct Registers(libc::user_regs_struct);

impl Registers {
    pub fn of(thread: &Seized) -> io::Result<Self> {
        let mut words = [0u64; size_of::<libc::user_regs_struct>() / 8];
        let length = thread.read_registers(NT_PRSTATUS, bytemuck::cast_slice_mut(&mut words))?;
        // SAFETY: the structure is nothing but that many 64-bit integers.
        let registers: libc::user_regs_struct = unsafe { std::mem::transmute(words) };
        let is_native = length == size_of_val(&words) && registers.cs == USER_CS;
        is_native
            .then_some(Self(registers))
            .ok_or_else(|| io::Error::other("it is a 32-bit program"))
    }

    pub fn put(self, thread: &Seized) -> io::Result<()> {
        // SAFETY: as above.
        let words: [u64; size_of::<Self>() / 8] = unsafe { std::mem::transmute(self.0) };
        thread.write_registers(NT_PRSTATUS, bytemuck::cast_slice(&words))
    }

    pub fn program_counter(self) -> u64 {
        self.0.rip
    }

    pub fn result(self) -> i64 {
        self.0.rax as i64
    }

    /// A stop makes `epoll_wait` and a few others fail with `EINTR`. These registers make the
    /// kernel start the call again, unless a signal really has come.
    pub fn without_interruption(mut self) -> Option<Self> {
        let call = self.0.orig_rax as i64;
        // An interrupted `close` has freed its descriptor all the same.
        let was_interrupted =
            call >= 0 && call != libc::SYS_close && self.result() == -i64::from(libc::EINTR);
        self.0.rax = RESTART_UNLESS_HANDLED as u64;
        was_interrupted.then_some(self)
    }

    /// Registers with which the thread does nothing but take up the frame at `frame`.
    pub fn returning_through(mut self, signal_return: u64, frame: u64) -> Self {
        (self.0.rip, self.0.rsp) = (signal_return, frame + 8);
        (self.0.orig_rax, self.0.rax) = (u64::MAX, 0);
        self
    }

    /// For a thread that is entering a system call: these make it another call.
    pub fn calling(mut self, call: libc::c_long, [first, second, third]: [u64; 3]) -> Self {
        (self.0.orig_rax, self.0.rdi, self.0.rsi, self.0.rdx) = (call as u64, first, second, third);
        self
    }

    /// The arguments that a system call would have.
    pub fn arguments(self) -> [u64; 6] {
        [self.0.rdi, self.0.rsi, self.0.rdx, self.0.r10, self.0.r8, self.0.r9]
    }

    /// A `struct rt_sigframe`, to lie at `address`, from which `rt_sigreturn` restores the thread.
    /// The kernel ignores its first word.
    pub fn frame(self, thread: &Seized, blocked: u64, address: u64) -> io::Result<Vec<u8>> {
        let mut it = self.0;
        if it.orig_rax as i64 >= 0 && RESTART_CODES.contains(&self.result()) {
            (it.rax, it.rip) = (it.orig_rax, it.rip - SYSCALL_BYTES);
        }
        // The kernel passes over an alternate stack whose flags are invalid, and keeps the old.
        let context = [0, CONTEXT_FLAGS, 0, 0, 0x7fff, 0];
        let general = [
            it.r8, it.r9, it.r10, it.r11, it.r12, it.r13, it.r14, it.r15, it.rdi, it.rsi, it.rbp,
            it.rbx, it.rdx, it.rax, it.rcx, it.rsp, it.rip, it.eflags,
        ];
        let rest = [it.cs | it.ss << 48, 0, 0, 0, 0, address + XSAVE_AT as u64];
        let words = [&context[..], &general, &rest, &[0; 8], &[blocked]].concat();
        let mut frame = bytemuck::cast_slice(&words).to_vec();
        frame.resize(XSAVE_AT, 0);
        frame.extend(vector_state(thread)?);
        Ok(frame)
    }
}

/// The floating-point and vector registers, as a signal frame holds them.
fn vector_state(thread: &Seized) -> io::Result<Vec<u8>> {
    let mut state = vec![0; FRAME_BYTES - XSAVE_AT - 64];
    let length = thread.read_registers(NT_X86_XSTATE, &mut state)?;
    let in_use: u64 = bytemuck::pod_read_unaligned(&state[XSAVE_HEADER..][..8]);
    // The kernel refuses an area larger than the thread's own, which has room for AMX only once
    // that is used. So it ends with the last extension in use.
    let extensions = (2..64).filter(|bit| in_use >> bit & 1 == 1);
    let size = extensions.map(end_of_extension).max().unwrap_or(XSAVE_EXTENSIONS);
    if size > length {
        return Err(io::Error::other("this processor has more registers than ampd can save"));
    }
    state.truncate(size);
    let features = in_use | 3;
    let note =
        [XSAVE_MAGIC[0], size as u32 + 4, features as u32, (features >> 32) as u32, size as u32];
    state[XSAVE_NOTE..XSAVE_HEADER].fill(0);
    state[XSAVE_NOTE..][..size_of_val(&note)].copy_from_slice(bytemuck::cast_slice(&note));
    state.extend(XSAVE_MAGIC[1].to_ne_bytes());
    Ok(state)
}

fn end_of_extension(bit: u32) -> usize {
    let layout = std::arch::x86_64::__cpuid_count(0xd, bit);
    (layout.ebx + layout.eax) as usize
}
