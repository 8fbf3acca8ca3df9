//! A file's path, and whether it can be advised.

use ampd_ebpf::{FileName, TMPFS_MAGIC};
use ampd_policies::FileId;

use crate::events::{Bypass, Event, FileAccess, FileKind, Locator, Name};
use crate::os::mounts::{MountTable, Mounts, Namespace};
use crate::support::proc_paths::proc_path;

const FUSE_MAGIC: u64 = 0x6573_5546;
/// squashfs and EROFS.
const COMPRESSING_MAGICS: [u64; 2] = [0x7371_7368, 0xe0f5_e1e2];
const MAX_DESCRIPTORS: usize = 128;

/// The path of a file as its reader sees it, and how to open it unless that could block or do harm.
pub fn locate(
    (record, names): &(FileName, Vec<u8>),
    [own_namespace, namespace]: [Namespace; 2],
    mounts: &mut Mounts,
) -> (Name, Option<Locator>) {
    let FileName { device, inode, generation, pid: reader, .. } = *record;
    if is_special(record) {
        return (b"[filesystem metadata]"[..].into(), None);
    }
    let mut inner = if record.whole == 0 { b"...".to_vec() } else { Vec::new() };
    for name in names.rsplit(|&byte| byte == 0).filter(|name| !name.is_empty()) {
        inner.push(b'/');
        inner.extend_from_slice(name);
    }
    let own =
        mounts.table(own_namespace, std::process::id()).locate(device, &inner).map(Name::from);
    let namespace = namespace.updated(reader);
    let theirs = match mounts.through_overlay(namespace, record, &inner) {
        None if namespace == own_namespace => None,
        None => mounts.table(namespace, reader).locate(device, &inner).map(Name::from),
        Some(path) => Some(path.into()),
    };
    let (under_reader, generation) = (own.is_none(), Some(generation));
    let path = own.or(theirs.clone()).unwrap_or_else(|| inner.into());
    let shown = theirs.unwrap_or_else(|| path.clone());
    let locator = Locator { path, under_reader, reader, device, inode, generation };
    (shown, (record.magic != FUSE_MAGIC).then_some(locator))
}

pub fn describe(record: &FileName, (path, locator): (Name, Option<Locator>)) -> Event {
    let readahead = record.readahead.try_into().unwrap_or(u16::MAX);
    let pages = record.pages.try_into().unwrap_or(u32::MAX);
    // On tmpfs, there is no disk to drop pages to.
    let locator = locator.filter(|_| record.magic != TMPFS_MAGIC);
    let access = locator.map(|locator| FileAccess { locator, readahead, pages }.into());
    let kind = match access {
        _ if is_special(record) => FileKind::Special,
        None => FileKind::Unadvisable,
        Some(_) if COMPRESSING_MAGICS.contains(&record.magic) => FileKind::Compressed,
        Some(_) => FileKind::Plain,
    };
    Event::File { id: FileId(record.file), path, kind, access }
}

fn is_special(record: &FileName) -> bool {
    u32::from(record.mode) & libc::S_IFMT != libc::S_IFREG
}

/// The files that a process has open for reading, and that the probes cannot see it read.
pub fn uncached(pid: u32) -> Option<Vec<Event>> {
    let (mounts, directory) = (MountTable::of(pid)?, proc_path(pid, ""));
    let uncached = |link: std::fs::DirEntry| {
        let path = std::fs::read_link(link.path()).ok()?;
        let is_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
        (path.is_absolute() && !is_device).then_some(())?;
        let info = std::fs::read_to_string(directory.join("fdinfo").join(link.file_name())).ok()?;
        let field = |name| info.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
        let bypass = match i32::from_str_radix(field("flags:")?, 8).ok()? {
            flags if flags & libc::O_ACCMODE == libc::O_WRONLY => return None,
            flags if flags & libc::O_DIRECT != 0 => Bypass::Direct,
            _ => mounts.is_tmpfs(field("mnt_id:")?.parse().ok()?).then_some(Bypass::Tmpfs)?,
        };
        Some(Event::Uncached(bypass, path.as_os_str().as_encoded_bytes().into()))
    };
    let links = std::fs::read_dir(directory.join("fd")).ok()?.flatten();
    Some(links.take(MAX_DESCRIPTORS).filter_map(uncached).collect())
}
