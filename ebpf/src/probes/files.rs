//! File identity, and sending each file's name once.

use ampd_ebpf::{
    BTRFS_MAGIC, Field, FileName, Setting, TMPFS_MAGIC, WATCHED_SETS, WatchedSet, file_id, kind,
    watched_slot,
};
use aya_ebpf::helpers::generated::{bpf_get_prandom_u32, bpf_loop, bpf_probe_read_kernel_str};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray};

use crate::arch::Registers;
use crate::kernel::{
    Address, Entries, Object, PAGE_SHIFT, Pointer, offset, opaque, page_scale, setting,
};
use crate::ring;
use crate::scratch::{Lease, Scratch};

const REQUIRES_DEVICE: u32 = 1;
const MAX_DEPTH: u32 = 256;
const PATH_BYTES: usize = 4096;
const NAME_BYTES: usize = 256;

#[repr(C)]
struct NameBuffer {
    header: FileName,
    names: [u8; PATH_BYTES + NAME_BYTES],
    /// The state of the walk. Kept in a map, it does not make the verifier unroll the loop.
    dentry: Address,
    length: u64,
}

#[map]
static WATCHED: Array<WatchedSet> = Array::with_max_entries(WATCHED_SETS, 0);
#[map]
static NAME_BUFFER: PerCpuArray<Scratch<NameBuffer>> = PerCpuArray::with_max_entries(1, 0);

#[derive(Clone, Copy)]
pub struct Inode<P = Object>(P);

impl<P: Pointer> Inode<P> {
    #[inline(always)]
    pub fn of(mapping: P) -> Self {
        Self(mapping.follow(Field::MappingHost))
    }

    #[inline(always)]
    pub fn number(self) -> u64 {
        self.0.address().number()
    }

    #[inline(always)]
    pub fn id(self) -> u64 {
        let filesystem = self.0.follow(Field::InodeSuper);
        let (pointer, mut subvolume) = (setting(Setting::SubvolumePointer), 0);
        if pointer != 0 && filesystem.load::<u64>(Field::SuperMagic) == BTRFS_MAGIC {
            let root: u64 = Address(self.0.address().0 - pointer).get();
            subvolume = Address(root + setting(Setting::SubvolumeId)).get();
        }
        let (device, number) =
            (filesystem.load(Field::SuperDevice), self.0.load(Field::InodeNumber));
        file_id(device, subvolume, number, self.0.load(Field::InodeGeneration))
    }

    #[inline(always)]
    pub fn last_page(self) -> u64 {
        self.0.load::<u64>(Field::InodeSize).saturating_sub(1) >> PAGE_SHIFT
    }

    /// Filesystems cache their own metadata in other kinds of inode.
    #[inline(always)]
    pub fn is_regular(self) -> bool {
        self.0.load::<u16>(Field::InodeMode) & 0o170_000 == 0o100_000
    }

    /// tmpfs, which also backs shared memory, has no disk to read from.
    #[inline(always)]
    pub fn is_in_memory(self) -> bool {
        self.0.follow(Field::InodeSuper).load::<u64>(Field::SuperMagic) == TMPFS_MAGIC
    }

    /// Whether a server, and not a disk of this machine's, has its filesystem's data.
    #[inline(always)]
    pub fn has_no_device(self) -> bool {
        let kind = self.0.follow(Field::InodeSuper).address().follow(Field::SuperType);
        self.is_regular() && kind.load::<u32>(Field::TypeFlags) & REQUIRES_DEVICE == 0
    }

    /// The readahead size of its disk, in the kernel's pages.
    #[inline(always)]
    pub fn readahead(self) -> u64 {
        readahead_of(self.0.follow(Field::InodeSuper).address())
    }

    #[inline(always)]
    pub fn is_opened_by(self, file: Address) -> bool {
        inode_of(file) == self.0.address()
    }

    #[inline(always)]
    pub fn is_leased(self) -> bool {
        let locks = self.0.address().follow(Field::InodeLocks);
        let leases = Address(locks.0 + offset(Field::LocksLeases));
        locks.0 != 0 && leases.get::<u64>() != leases.0
    }

    /// Sends the name of this file, whose ID is `file`, unless it has been sent.
    #[inline(always)]
    pub fn watch(self, file: u64, pid: u32) {
        if !is_watched(file) {
            announce(self.number(), file, pid, 0);
        }
    }
}

#[inline(always)]
fn readahead_of(filesystem: Address) -> u64 {
    filesystem.follow(Field::SuperBacking).load(Field::BackingReadahead)
}

#[inline(always)]
fn inode_of(file: Address) -> Address {
    file.follow(Field::FileDentry).follow(Field::DentryInode)
}

#[inline(always)]
pub fn is_watched(file: u64) -> bool {
    let (index, tag) = watched_slot(file);
    WATCHED.get(index).is_some_and(|&[a, b, c, d]| a == tag || b == tag || c == tag || d == tag)
}

/// Sends the name of a file, and watches it from now on. `opened` is its `struct file`, if known.
#[unsafe(no_mangle)]
#[inline(never)]
pub extern "C" fn announce(inode: u64, file: u64, pid: u32, opened: u64) -> u32 {
    let (inode, opened) = (Address(inode), Address(opened));
    // The file stays unwatched, so its next use tries again.
    let Some(mut buffer) = Lease::take(&NAME_BUFFER) else { return 0 };
    let filesystem = inode.follow(Field::InodeSuper);
    buffer.header = FileName {
        kind: kind::FILE,
        whole: 0,
        mode: inode.load(Field::InodeMode),
        pid,
        file,
        inode: inode.load(Field::InodeNumber),
        magic: filesystem.load(Field::SuperMagic),
        readahead: readahead_of(filesystem) << page_scale(),
        pages: Inode(inode).last_page() + 1,
        device: filesystem.load(Field::SuperDevice),
        generation: inode.load(Field::InodeGeneration),
    };
    buffer.dentry = dentry_of(inode, opened);
    buffer.length = 0;
    let depth = if buffer.dentry.0 == 0 { 0 } else { MAX_DEPTH };
    // SAFETY: `copy_name` has the signature that the helper calls, and takes no context.
    unsafe { bpf_loop(depth, copy_name as *mut _, core::ptr::null_mut(), 0) };
    let bytes = size_of::<FileName>() + opaque(buffer.length) as usize % PATH_BYTES;
    // SAFETY: `bytes` is less than the size of the buffer, which holds only plain integers.
    let record = unsafe { core::slice::from_raw_parts((&raw const *buffer).cast::<u8>(), bytes) };
    if ring::send(record, false) && !is_watched(file) {
        remember(file);
    }
    0
}

/// The name by which the target opened a file, if that can be told. Otherwise, any of its links.
#[inline(always)]
fn dentry_of(inode: Address, mut opened: Address) -> Address {
    if opened.0 == 0 {
        // Most calls that read take the descriptor first. A wrong guess fails the check below.
        opened = Registers::current().first_file();
    }
    if inode_of(opened) == inode {
        return opened.follow(Field::FileDentry);
    }
    let alias: u64 = inode.load(Field::InodeAliases);
    Address(alias.saturating_sub(offset(Field::DentryAlias)))
}

/// One step of the walk to the root, under the lease that [`announce`] holds. Nonzero ends it.
#[inline(never)]
extern "C" fn copy_name(_index: u64, _context: *const u8) -> i64 {
    let Some(Scratch { contents: buffer, .. }) = NAME_BUFFER.entry(0) else { return 1 };
    let parent = buffer.dentry.follow(Field::DentryParent);
    if parent == buffer.dentry {
        buffer.header.whole = 1;
        return 1;
    }
    let name = buffer.dentry.follow(Field::DentryName).0 as *const _;
    let place = buffer.names.as_mut_ptr().wrapping_add(opaque(buffer.length) as usize % PATH_BYTES);
    // SAFETY: `NAME_BYTES` more bytes follow any offset below `PATH_BYTES`, and the helper checks
    // the source.
    let copied = unsafe { bpf_probe_read_kernel_str(place.cast(), NAME_BYTES as u32, name) };
    if copied <= 0 || buffer.length + copied as u64 >= PATH_BYTES as u64 {
        return 1;
    }
    buffer.length += copied as u64;
    buffer.dentry = parent;
    0
}

#[inline(always)]
fn remember(file: u64) {
    let (index, tag) = watched_slot(file);
    let Some(set) = WATCHED.entry(index) else { return };
    if let Some(free) = set.iter_mut().find(|tag| **tag == 0) {
        *free = tag;
    } else {
        // SAFETY: the helper takes no arguments and works in any context.
        set[unsafe { bpf_get_prandom_u32() } as usize % 4] = tag;
    }
}
