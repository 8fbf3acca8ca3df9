//! Which processes are traced. Threads ask here once, and remember the answer.

use ampd_ebpf::{Field, Lifecycle, Process, Reason, Setting, kind};
use aya_ebpf::helpers::generated::bpf_get_current_comm;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;

use crate::kernel::{Address, Object, Pointer, fresh_name, offset, opaque, setting};
use crate::ring;

const NO_PREALLOC: u32 = 1;
pub const EXITING: u32 = 0x4;
const KERNEL_THREAD: u32 = 0x20_0000;
const MAX_NAMESPACE_DEPTH: u64 = 8;
const MAX_HIERARCHIES: usize = 20;
const MAX_CGROUP_DEPTH: usize = 16;

#[map]
pub static TRACED: HashMap<u32, Process> = HashMap::with_max_entries(32_768, NO_PREALLOC);

#[inline(always)]
pub fn process(pid: u32) -> Option<&'static mut Process> {
    // SAFETY: the kernel keeps a removed entry's memory valid until this program returns, and the
    // entry holds plain integers.
    TRACED.get_ptr_mut(pid).map(|process| unsafe { &mut *process })
}

/// Starts tracing a process, with the code of `parent` if that is traced. False means that the table
/// is full.
#[inline(always)]
pub fn enrol(pid: u32, cgroup: u64, parent: Option<u32>) -> bool {
    let space = fresh_name(pid);
    let image = parent.and_then(process).map_or(space, |it| it.image);
    let enrolled = TRACED.insert(pid, Process { space, image, cgroup }, 0).is_ok();
    if !enrolled {
        ring::gave_up(Reason::TooManyProcesses);
    }
    enrolled
}

/// The cgroup that a traced process was last seen in.
#[inline(always)]
fn cgroup_of(pid: u32) -> u64 {
    process(pid).map_or(0, |process| process.cgroup)
}

/// What the daemon starts is its own too, and its reads count as nobody's use of a page.
#[inline(always)]
pub fn pass_on_exemption(child: Object) {
    if u64::from(visible_pid(Object::current_task())) == setting(Setting::OwnPid) {
        TRACED.insert(visible_pid(child), Process { space: 0, image: 0, cgroup: 0 }, 0).ok();
    }
}

#[inline(always)]
pub fn is_helper() -> bool {
    process(visible_pid(Object::current_task())).is_some_and(|process| process.space == 0)
}

/// The daemon, the kernel's threads, and what lies outside the daemon's PID namespace.
#[inline(always)]
pub fn is_exempt(task: Object, pid: u32) -> bool {
    pid == 0
        || u64::from(pid) == setting(Setting::OwnPid)
        || task.load::<u32>(Field::TaskFlags) & KERNEL_THREAD != 0
}

/// The IDs of the current thread's process and cgroup if it is traced, else zeros.
#[inline(always)]
pub fn traced() -> (u32, u64) {
    let task = Object::current_task();
    let (pid, flags) = (visible_pid(task), task.load::<u32>(Field::TaskFlags));
    let by_cgroup = setting(Setting::Cgroup) != 0;
    if is_exempt(task, pid) || !(by_cgroup || process(pid).is_some()) {
        return (0, 0);
    }
    let cgroup = current_cgroup();
    if by_cgroup && is_in_target(cgroup) == 0 {
        return (0, 0);
    }
    let (cgroup, is_exiting) = (id_of(Address(cgroup)), flags & EXITING != 0);
    match process(pid) {
        Some(process) if process.space == 0 => return (0, 0),
        Some(process) if process.cgroup == cgroup || is_exiting => return (pid, process.cgroup),
        Some(process) => process.cgroup = cgroup,
        None if is_exiting || !enrol(pid, cgroup, None) => return (0, 0),
        None => {}
    }
    announce(kind::JOIN, pid, 0);
    (pid, cgroup)
}

/// Tells the daemon of a change to a traced process.
#[inline(always)]
pub fn announce(kind: u8, pid: u32, parent: u32) {
    send_lifecycle(kind, pid, parent, 0, 0);
}

/// The record is filled in place, since Linux 6.1 has little stack left by here.
#[inline(never)]
pub fn send_lifecycle(kind: u8, pid: u32, parent: u32, was_killed: u32, nanoseconds: u64) {
    // The daemon must look at a new program's namespace while it lives.
    let is_urgent = kind == kind::JOIN || (kind == kind::EXEC && ring::is_news_due());
    let (cgroup, command) = (cgroup_of(pid), [0; 16]);
    let mut record =
        Lifecycle { kind: kind.into(), pid, parent, was_killed, nanoseconds, cgroup, command };
    name_current(&mut record.command);
    ring::send(&record, is_urgent);
}

#[inline(always)]
pub fn name_current(command: &mut [u8; 16]) {
    // SAFETY: the size is that of the destination.
    unsafe { bpf_get_current_comm(command.as_mut_ptr().cast(), size_of_val(command) as u32) };
}

/// The ID of the current thread's cgroup.
#[inline(always)]
pub fn cgroup_id() -> u64 {
    id_of(Address(current_cgroup()))
}

/// A task's process ID in the daemon's namespace, or zero if it has none there.
#[inline(always)]
pub fn visible_pid(task: Object) -> u32 {
    match setting(Setting::PidNamespace) {
        0 => task.load(Field::TaskTgid),
        _ => number_in_namespace(task.address().follow(Field::TaskLeader).0),
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn number_in_namespace(leader: u64) -> u32 {
    let pid = Address(leader).follow(Field::TaskThreadPid);
    let deepest: u32 = pid.load(Field::PidLevel);
    for level in 1..MAX_NAMESPACE_DEPTH {
        // Linux 6.1 cannot see the end of a loop that the optimiser has made count up to `deepest`.
        if level > opaque(deepest.into()) {
            break;
        }
        let upid = Address(pid.0 + offset(Field::PidNumbers) + level * setting(Setting::UpidSize));
        let inode: u32 = upid.follow(Field::UpidNamespace).load(Field::NamespaceInode);
        if u64::from(inode) == setting(Setting::PidNamespace) {
            return upid.load(Field::UpidNumber);
        }
    }
    0
}

#[inline(always)]
fn id_of(cgroup: Address) -> u64 {
    cgroup.follow(Field::CgroupNode).load(Field::NodeId)
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn is_in_target(cgroup: u64) -> u32 {
    let mut cgroup = Address(cgroup);
    for _ in 0..MAX_CGROUP_DEPTH {
        if cgroup.0 == 0 {
            break;
        }
        if id_of(cgroup) == setting(Setting::Cgroup) {
            return 1;
        }
        // The parent is a pointer to a cgroup's first member, and so to the cgroup.
        cgroup = cgroup.follow(Field::CgroupParent);
    }
    0
}

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn current_cgroup() -> u64 {
    let cgroups = Object::current_task().address().follow(Field::TaskCgroups);
    let head = Address(cgroups.0 + offset(Field::CssSetLinks));
    let mut node = Address(head.get());
    for _ in 0..MAX_HIERARCHIES {
        if node == head {
            break;
        }
        let cgroup = Address(node.0 - offset(Field::LinkNode)).follow(Field::LinkCgroup);
        let hierarchy: u32 = cgroup.follow(Field::CgroupRoot).load(Field::RootHierarchy);
        if u64::from(hierarchy) == setting(Setting::Hierarchy) {
            return cgroup.0;
        }
        node = Address(node.get());
    }
    0
}
