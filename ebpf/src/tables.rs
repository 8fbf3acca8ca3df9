//! The values of the maps that the daemon reads or writes.

use bytemuck::{Pod, Zeroable};

use crate::mix;

/// The daemon's running orders, in the only entry of `.bss.control`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Pod, Zeroable)]
pub struct Control {
    /// Nonzero if there is an advisor to tell of evictions and of long reads' progress.
    pub advising: u32,
    /// Nonzero while the advisor needs every reader's progress: how many pages may be read in before it
    /// is woken.
    pub follow: u32,
    /// Nonzero while the daemon is learning which pages to remember, and needs every use of them.
    pub learning: u32,
    /// Nonzero while the target waits for a slow disk, so that the daemon must hear of that promptly.
    pub is_disk_slow: u32,
    /// Nonzero while the daemon is reading ahead, and needs every reader's progress promptly.
    pub prefetching: u32,
    /// Nonzero if the daemon tunes readahead, and so needs to know which descriptors miss.
    pub tuning: u32,
    /// Nonzero while copies of stacks are waiting inside the daemon, so that none is sent twice.
    pub lagging: u32,
    /// Nonzero while the daemon has spent its budget, and wants only counts.
    pub resting: u32,
    /// Nonzero once some process is known to run a managed language.
    pub has_runtimes: u32,
    /// Changing this makes every thread ask again whether it is traced.
    pub membership: u32,
    /// Progress over the same pages is reported once for each value of this.
    pub epoch: u32,
    /// By [`lane_of`]: busy call sites sample one page in `2^shift`.
    pub shifts: [u8; LANES],
}

/// Each cgroup is sampled at the rate of its lane, so that a busy one coarsens few others.
pub const LANES: usize = 512;

/// The lane of the cgroup with this ID.
#[inline(always)]
pub const fn lane_of(cgroup: u64) -> usize {
    (cgroup.wrapping_mul(crate::GOLDEN_RATIO) >> 32) as usize % LANES
}

/// A reference of more pages than this is sent without looking for a sampled page in it.
pub const MAX_SEARCH: u32 = 32;

/// Why a probe gave up.
#[derive(Clone, Copy)]
pub enum Reason {
    /// A record is lost.
    RingFull,
    /// A process found `TRACED` full.
    TooManyProcesses,
    /// A miss goes uncounted.
    ThreadDisplaced,
    /// From this one on, every count is still right.
    NoRoomForStack,
    /// Another probe has a processor's buffer.
    BufferInUse,
}

/// How many there are of [`Reason`].
pub const REASONS: usize = Reason::BufferInUse as usize + 1;

/// One processor's counts, in the only entry of `COUNTERS`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Counters {
    /// How often a probe gave up, by [`Reason`].
    pub gave_up: [u64; REASONS],
    /// Stacks recognised without a copy.
    pub recognised: u64,
    /// Pages inserted since the daemon was last woken.
    pub unsignalled_pages: u64,
    /// When that was, in nanoseconds since boot.
    pub signalled_at: u64,
    /// When a new program or stack would next wake it, if those came evenly.
    pub news_due: u64,
    /// Pages that processes outside the target have brought in since the last report of that.
    pub outsiders_pages: u64,
}

/// An entry of `TRACED`, by process ID.
#[repr(C)]
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
pub struct Process {
    /// Names the address space, from fork or exec on. Zero means never trace this process.
    pub space: u64,
    /// Names the code in that space. Processes with the same share their known stacks.
    pub image: u64,
    /// The cgroup that the daemon was last told it is in, or zero.
    pub cgroup: u64,
}

/// The most words of a stack that the probe can check.
pub const MAX_SLOTS: usize = 256;
/// How many differently shaped stacks one call site can have.
pub const SHAPE_WAYS: u64 = 6;

/// Where the words that identify a stack lie. An entry of `SHAPES`, by call site plus way.
///
/// The call site hashed with those words is the key of the context in `STACKS`.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Pod, Zeroable)]
pub struct Shape {
    /// How many of `slots` are used.
    pub count: u16,
    /// The greatest of them. Nothing beyond it is copied.
    pub last_slot: u16,
    /// Nonzero if unwinding began from the frame-pointer register, which is then hashed first.
    pub uses_frame_pointer: u16,
    /// The same for arm64's link register.
    pub uses_link: u16,
    /// Offsets from the stack pointer, in words.
    pub slots: [u16; MAX_SLOTS],
}

/// Folds one of a stack's words into its hash. A pointer into the stack counts by its distance
/// from `sp`, so that all threads on one path hash alike.
#[inline(always)]
pub const fn mix_stack_word(hash: u64, word: u64, sp: u64) -> u64 {
    let distance = word.wrapping_sub(sp);
    mix(hash, if distance < 1 << 19 { distance } else { word })
}

/// Entries in `WATCHED`, the set of files whose names have been sent.
pub const WATCHED_SETS: u32 = 1 << 17;

/// An entry of `WATCHED`: the tags of up to four files, or zeros.
pub type WatchedSet = [u32; 4];

/// The entry of `WATCHED` that a file belongs in, and its tag there.
#[inline(always)]
pub const fn watched_slot(file: u64) -> (u32, u32) {
    ((file >> 32) as u32 % WATCHED_SETS, file as u32 | 1)
}

/// The ID of a file. Only its subvolume tells a btrfs file from its copy in a snapshot.
#[inline(always)]
pub const fn file_id(device: u32, subvolume: u64, inode: u64, generation: u32) -> u64 {
    mix(mix(subvolume << 40, inode), (device as u64) << 32 | generation as u64)
}
