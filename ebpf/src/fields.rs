//! The kernel fields that the probes read. The daemon finds each in the running kernel's BTF.

macro_rules! fields {
    ($($name:ident = $($path:literal)|+,)*) => {
        /// A member of a kernel type.
        #[derive(Clone, Copy, Debug)]
        pub enum Field {
            $(#[doc = concat!($("`", $path, "` "),+)] $name,)*
        }

        /// Each [`Field`] as `struct.member`, under its name in each version and on each processor.
        pub const FIELD_PATHS: &[&[&str]] = &[$(&[$($path),+],)*];
    };
}

fields! {
    TaskFlags = "task_struct.flags",
    TaskPid = "task_struct.pid",
    TaskTgid = "task_struct.tgid",
    TaskLeader = "task_struct.group_leader",
    TaskThreadPid = "task_struct.thread_pid",
    TaskSignal = "task_struct.signal",
    TaskMm = "task_struct.mm",
    TaskCgroups = "task_struct.cgroups",
    TaskReadBytes = "task_struct.ioac.read_bytes",
    TaskInIowait = "task_struct.in_iowait",
    TaskState = "task_struct.__state",
    TaskRunTime = "task_struct.se.sum_exec_runtime",
    TaskThreadPointer = "task_struct.thread.fsbase" | "task_struct.thread.uw.tp_value",
    SignalLive = "signal_struct.live",
    SignalRunTime = "signal_struct.sum_sched_runtime",
    SignalVictim = "signal_struct.oom_mm",
    MmStartStack = "mm_struct.start_stack",
    MmStartCode = "mm_struct.start_code",
    MmEndCode = "mm_struct.end_code",
    PidLevel = "pid.level",
    PidNumbers = "pid.numbers",
    UpidNumber = "upid.nr",
    UpidNamespace = "upid.ns",
    NamespaceInode = "pid_namespace.ns.inum",
    CssSetLinks = "css_set.cgrp_links",
    LinkNode = "cgrp_cset_link.cgrp_link",
    LinkCgroup = "cgrp_cset_link.cgrp",
    CgroupRoot = "cgroup.root",
    CgroupNode = "cgroup.kn",
    CgroupParent = "cgroup.self.parent",
    RootHierarchy = "cgroup_root.hierarchy_id",
    NodeId = "kernfs_node.id",
    RegsIp = "pt_regs.ip" | "pt_regs.pc",
    RegsSp = "pt_regs.sp",
    RegsFrame = "pt_regs.bp" | "pt_regs.regs[29]",
    RegsLink = "pt_regs.ip" | "pt_regs.regs[30]",
    RegsSyscall = "pt_regs.orig_ax" | "pt_regs.syscallno",
    RegsThirdArgument = "pt_regs.dx" | "pt_regs.regs[2]",
    RegsFourthArgument = "pt_regs.r10" | "pt_regs.regs[3]",
    RegsSixthArgument = "pt_regs.r9" | "pt_regs.regs[5]",
    MappingHost = "address_space.host",
    MappingTree = "address_space.i_pages.xa_head",
    NodeShift = "xa_node.shift",
    NodeSlots = "xa_node.slots",
    InodeMode = "inode.i_mode",
    InodeNumber = "inode.i_ino",
    InodeGeneration = "inode.i_generation",
    InodeSize = "inode.i_size",
    InodeSuper = "inode.i_sb",
    InodeAliases = "inode.i_dentry",
    InodeLocks = "inode.i_flctx",
    LocksLeases = "file_lock_context.flc_lease",
    SuperDevice = "super_block.s_dev",
    SuperMagic = "super_block.s_magic",
    SuperType = "super_block.s_type",
    TypeFlags = "file_system_type.fs_flags",
    SuperBacking = "super_block.s_bdi",
    BackingReadahead = "backing_dev_info.ra_pages",
    DentryAlias = "dentry.d_u.d_alias" | "dentry.d_alias",
    DentryParent = "dentry.d_parent",
    DentryName = "dentry.d_name.name",
    FolioFlags = "folio.flags",
    FolioMapping = "folio.mapping",
    FolioIndex = "folio.index",
    FolioOrder = "folio._folio_order" | "folio._flags_1",
    FileMapping = "file.f_mapping",
    FileMode = "file.f_mode",
    FilePosition = "file.f_pos",
    FileFlags = "file.f_flags",
    FileReadahead = "file.f_ra.ra_pages",
    FileDentry = "file.f_path.dentry",
    DentryInode = "dentry.d_inode",
    TaskFiles = "task_struct.files",
    FilesTable = "files_struct.fdt",
    FilesResizing = "files_struct.resize_in_progress",
    TableFiles = "fdtable.fd",
    RegsFirstArgument = "pt_regs.di" | "pt_regs.orig_x0",
    KiocbFile = "kiocb.ki_filp",
    KiocbPosition = "kiocb.ki_pos",
    IteratorCount = "iov_iter.count",
    FaultVma = "vm_fault.vma",
    FaultPage = "vm_fault.pgoff",
    VmaStart = "vm_area_struct.vm_start",
    VmaEnd = "vm_area_struct.vm_end",
    VmaPage = "vm_area_struct.vm_pgoff",
    VmaFile = "vm_area_struct.vm_file",
}

/// How many [`Field`]s there are.
pub const FIELD_COUNT: usize = FIELD_PATHS.len();

/// What is fixed when the probes load. The verifier prunes the branches that it rules out.
#[derive(Clone, Copy, Debug)]
pub enum Setting {
    /// The bit of `folio.flags` that marks a large folio, as a mask.
    LargeFolioMask,
    /// The bit that says that a folio has been read, likewise.
    UpToDateMask,
    /// The bit that is `task_struct.in_iowait` in its byte, as a mask.
    IowaitMask,
    /// The size of `struct upid`.
    UpidSize,
    /// The inode number of the daemon's PID namespace, or 0 for the initial one.
    PidNamespace,
    /// The daemon's process ID, since it may be in the cgroup that it traces.
    OwnPid,
    /// The ID of the cgroup to trace, or 0 to trace the processes in `TRACED`.
    Cgroup,
    /// The hierarchy of that cgroup, and of those that processes are said to be in.
    Hierarchy,
    /// The BTF ID of `struct pt_regs`, or 0 if the kernel lacks `bpf_rdonly_cast`.
    RegistersType,
    /// How far before its inode a btrfs file keeps the pointer to its subvolume, or 0 if unknown.
    SubvolumePointer,
    /// The offset of the ID in a btrfs subvolume.
    SubvolumeId,
    /// Nonzero on arm64.
    Arm64,
    /// The size of a process's address space, a power of two.
    AddressLimit,
    /// How many bytes of `pt_regs` to send with a stack.
    RegisterBytes,
    /// The base-2 logarithm of how many of ampd's 4 KiB pages one of the kernel's holds.
    PageScale,
    /// The daemon is woken each time the backlog grows by this many bytes, a power of two.
    WakeBytes,
    /// Stacks are not copied while the ring buffer holds more bytes than this.
    CopyBacklog,
}

/// How many [`Setting`]s there are.
pub const SETTING_COUNT: usize = Setting::CopyBacklog as usize + 1;

/// Marks what the daemon fills in before it loads the probes: the low half of each constant from
/// [`placeholder`], and the function in a call to `bpf_rdonly_cast`.
pub const PLACEHOLDER: u32 = 0x7e57_a3d1;

/// The constant that stands for a field's offset or a setting. Settings are numbered after fields.
#[inline(always)]
pub const fn placeholder(number: usize) -> u64 {
    (number as u64 + 1) << 32 | PLACEHOLDER as u64
}
