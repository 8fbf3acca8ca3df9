//! What the probes know of x86-64 and arm64. One object serves both, since the verifier drops the
//! branches that a setting rules out.

use ampd_ebpf::{Field, Setting};
use aya_ebpf::helpers::bpf_task_pt_regs;
use aya_ebpf::programs::ProbeContext;

use crate::kernel::{Address, Object, Pointer, setting};

macro_rules! system_calls {
    ($($name:ident = $x86_64:literal, $arm64:literal;)*) => {
        mod x86_64 {
            $(pub const $name: u32 = $x86_64;)*
        }
        mod arm64 {
            $(pub const $name: u32 = $arm64;)*
        }
    };
}

system_calls! {
    READ = 0, 63;
    WRITE = 1, 64;
    PREAD = 17, 67;
    PWRITE = 18, 68;
    READV = 19, 65;
    MADVISE = 28, 233;
    EXECVE = 59, 221;
    READAHEAD = 187, 213;
    FUTEX = 202, 98;
    FADVISE = 221, 223;
    // arm64 has only the second.
    EPOLL_WAIT = 232, 22;
    EPOLL_PWAIT = 281, 22;
    PREADV = 295, 69;
    EXECVEAT = 322, 281;
    PREADV2 = 327, 286;
    PROCESS_MADVISE = 440, 440;
}

const RWF_NOWAIT: u64 = 8;
const FADV_DONTNEED: u32 = 4;
const MADV_PAGEOUT: u32 = 21;

/// What a thread is in the kernel for, as far as its stalls go.
#[derive(Clone, Copy, PartialEq)]
pub enum Call {
    /// No system call, so a page fault.
    Fault,
    /// These three take a descriptor first.
    Read,
    Write,
    SyncFile,
    SyncMany,
    /// On paths, directories or inodes.
    Metadata,
    /// `io_submit`.
    Submit,
    Other,
}

macro_rules! is_in_call {
    ($registers:expr, $($name:ident)|+) => {{
        let number: u32 = $registers.0.load(Field::RegsSyscall);
        if is_arm64() { matches!(number, $(arm64::$name)|+) } else { matches!(number, $(x86_64::$name)|+) }
    }};
}

#[inline(always)]
fn is_arm64() -> bool {
    setting(Setting::Arm64) != 0
}

/// The flag `O_DIRECT`.
#[inline(always)]
pub fn direct_flag() -> u32 {
    if is_arm64() { 0o200_000 } else { 0o40_000 }
}

/// A return address without the signature that arm64 may put in its top bits.
#[inline(always)]
pub fn unsigned(word: u64) -> u64 {
    if is_arm64() { word & (setting(Setting::AddressLimit) - 1) } else { word }
}

/// An argument of the function that a kprobe is on. aya's own reader is built for x86-64.
#[inline(always)]
pub fn arm64_argument(ctx: &ProbeContext, index: usize) -> u64 {
    // SAFETY: the context starts with the registers, and the verifier checks the offset.
    unsafe { ctx.regs.cast::<u64>().add(index).read_volatile() }
}

/// Where libraries and generated code are mapped.
#[inline(always)]
pub fn shared_code() -> core::ops::Range<u64> {
    let limit = setting(Setting::AddressLimit);
    limit / 4 * 3..limit
}

/// The registers of the current thread as it entered the kernel.
#[derive(Clone, Copy)]
pub struct Registers(pub Object);

impl Registers {
    #[inline(always)]
    pub fn current() -> Self {
        Self::of(Object::current_task())
    }

    #[inline(always)]
    pub fn of(task: Object) -> Self {
        // SAFETY: the verifier checks that the argument is a task.
        let registers = unsafe { bpf_task_pt_regs(task.0.cast_mut().cast()) };
        Self(Object(registers as *const u8))
    }

    /// As [`Self::of`], given where they were last time, and with no call if the kernel allows.
    #[inline(always)]
    pub fn again(task: Object, address: Address) -> Self {
        match setting(Setting::RegistersType) {
            0 => Self::of(task),
            type_id => Self(address.cast(type_id)),
        }
    }

    #[inline(always)]
    pub fn ip(self) -> u64 {
        self.0.load(Field::RegsIp)
    }

    #[inline(always)]
    pub fn sp(self) -> u64 {
        self.0.load(Field::RegsSp)
    }

    #[inline(always)]
    pub fn frame_pointer(self) -> u64 {
        self.0.load(Field::RegsFrame)
    }

    /// On arm64, a function that calls no other leaves its return address here, off the stack.
    #[inline(always)]
    pub fn link(self) -> u64 {
        self.0.load(Field::RegsLink)
    }

    #[inline(always)]
    pub fn in_exec(self) -> bool {
        is_in_call!(self, EXECVE | EXECVEAT)
    }

    #[inline(always)]
    pub fn in_futex(self) -> bool {
        is_in_call!(self, FUTEX)
    }

    #[inline(always)]
    pub fn in_epoll(self) -> bool {
        is_in_call!(self, EPOLL_WAIT) || is_in_call!(self, EPOLL_PWAIT)
    }

    /// Whether the thread is asking for pages ahead of their use.
    #[inline(always)]
    pub fn in_hint(self) -> bool {
        is_in_call!(self, MADVISE | READAHEAD | FADVISE | PROCESS_MADVISE) || self.in_attempt()
    }

    /// Whether it is in a read that starts on the pages that are absent, but will not wait for them.
    #[inline(always)]
    pub fn in_attempt(self) -> bool {
        is_in_call!(self, PREADV2) && self.0.load::<u64>(Field::RegsSixthArgument) & RWF_NOWAIT != 0
    }

    /// Whether it is asking for pages to be dropped.
    #[inline(always)]
    pub fn in_discard(self) -> bool {
        let advice = |field| self.0.load::<u32>(field);
        (is_in_call!(self, FADVISE) && advice(Field::RegsFourthArgument) == FADV_DONTNEED)
            || (is_in_call!(self, MADVISE) && advice(Field::RegsThirdArgument) == MADV_PAGEOUT)
    }

    /// The offset and length given to `write` or `pwrite`. The length is zero in any other call.
    #[inline(always)]
    pub fn written_bytes(self) -> (u64, u64) {
        let length = self.0.load(Field::RegsThirdArgument);
        if is_in_call!(self, PWRITE) {
            (self.0.load(Field::RegsFourthArgument), length)
        } else if is_in_call!(self, WRITE) {
            (self.first_file().load(Field::FilePosition), length)
        } else {
            (0, 0)
        }
    }

    #[inline(always)]
    pub fn first_argument(self) -> u64 {
        self.0.load(Field::RegsFirstArgument)
    }

    /// Whether the thread is reading from the descriptor that is its first argument.
    #[inline(always)]
    pub fn in_read(self) -> bool {
        is_in_call!(self, READ | PREAD | READV | PREADV | PREADV2)
    }

    #[inline(always)]
    pub fn call(self) -> Call {
        match (is_arm64(), self.0.load::<u32>(Field::RegsSyscall)) {
            (_, u32::MAX) => Call::Fault,
            _ if self.in_read() => Call::Read,
            // write, pwrite64, writev, pwritev, pwritev2
            (false, 1 | 18 | 20 | 296 | 328) | (true, 64 | 68 | 66 | 70 | 287) => Call::Write,
            // fsync, fdatasync, sync_file_range
            (false, 74 | 75 | 277) | (true, 82..=84) => Call::SyncFile,
            // msync, sync, syncfs
            (false, 26 | 162 | 306) | (true, 227 | 81 | 267) => Call::SyncMany,
            (false, 209) | (true, 2) => Call::Submit,
            // open, the stats, access, truncate to lchown, extended attributes, getdents64
            (false, 2 | 4..=6 | 21 | 76..=94 | 188..=199 | 217)
            // openat to faccessat, utimensat, fallocate, renameat2, statx
            | (false, 257..=269 | 280 | 285 | 316 | 332)
            // Extended attributes, mknodat to renameat, truncate to chdir, fchmod to openat
            | (true, 5..=16 | 33..=38 | 45..=49 | 52..=56)
            // getdents64, readlinkat and the stats, utimensat, renameat2, statx
            | (true, 61 | 78..=80 | 88 | 276 | 291)
            // openat2, faccessat2
            | (_, 437 | 439) => Call::Metadata,
            _ => Call::Other,
        }
    }

    /// The `struct file` of the first argument, if that is a descriptor.
    #[inline(always)]
    pub fn first_file(self) -> Address {
        let files = Object::current_task().address().follow(Field::TaskFiles);
        let table = files.follow(Field::FilesTable).follow(Field::TableFiles);
        Address(Address(table.0 + 8 * (self.first_argument() & 0xff_ffff)).get())
    }

    /// The bytes asked of `read` or `pread`, or zero in any other system call.
    #[inline(always)]
    pub fn read_length(self) -> u64 {
        if is_in_call!(self, READ | PREAD) { self.0.load(Field::RegsThirdArgument) } else { 0 }
    }
}
