//! What the probes know of x86-64.

use ampd_ebpf::{Field, Setting};
use aya_ebpf::helpers::bpf_task_pt_regs;

use crate::kernel::{Address, Object, setting};

/// Where libraries and generated code are mapped.
pub const SHARED_CODE: core::ops::Range<u64> = 0x6000_0000_0000..0x8000_0000_0000;

const READ: u64 = 0;
const PREAD: u64 = 17;
const READV: u64 = 19;
const MADVISE: u64 = 28;
const EXECVE: u64 = 59;
const READAHEAD: u64 = 187;
const FADVISE: u64 = 221;
const PREADV: u64 = 295;
const EXECVEAT: u64 = 322;
const PREADV2: u64 = 327;
const PROCESS_MADVISE: u64 = 440;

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

    #[inline(always)]
    pub fn in_exec(self) -> bool {
        matches!(self.0.load(Field::RegsSyscall), EXECVE | EXECVEAT)
    }

    /// Whether the thread is asking for pages ahead of their use.
    #[inline(always)]
    pub fn in_hint(self) -> bool {
        matches!(self.0.load(Field::RegsSyscall), MADVISE | READAHEAD | FADVISE | PROCESS_MADVISE)
    }

    #[inline(always)]
    pub fn first_argument(self) -> u64 {
        self.0.load(Field::RegsFirstArgument)
    }

    /// Whether the thread is reading from the descriptor that is its first argument.
    #[inline(always)]
    pub fn in_read(self) -> bool {
        matches!(self.0.load(Field::RegsSyscall), READ | PREAD | READV | PREADV | PREADV2)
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
        match self.0.load(Field::RegsSyscall) {
            READ | PREAD => self.0.load(Field::RegsThirdArgument),
            _ => 0,
        }
    }
}
