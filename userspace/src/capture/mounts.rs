//! From a path within a filesystem, which is what the probes can see, to one that can be opened.

use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant};

use ampd_policies::Map;

use crate::support::proc_paths::proc_path;

/// A mount table that lacks a filesystem is read again, at most this often.
const RELOAD_AFTER: Duration = Duration::from_millis(100);
/// Any mount table is read again after this long.
const EXPIRY: Duration = Duration::from_secs(10);
/// All tables are dropped when there are this many.
const MAX_TABLES: usize = 64;

/// A mount namespace, by its inode number. Another than ours also goes by the device and inode of
/// the process's root, since a container that is starting moves its root, and so all its paths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Namespace(u64, Option<(u64, u64)>);

impl Namespace {
    pub fn of(pid: u32) -> Option<Self> {
        let status = |pid: u32, name| std::fs::metadata(proc_path(pid, name)).ok();
        let inode = status(pid, "ns/mnt")?.ino();
        let is_ours = status(std::process::id(), "ns/mnt").is_some_and(|ours| ours.ino() == inode);
        let root = if is_ours { None } else { Some(status(pid, "root")?) };
        Some(Self(inode, root.map(|root| (root.dev(), root.ino()))))
    }
}

#[derive(Debug, PartialEq)]
struct Mount {
    id: u64,
    /// In the kernel's encoding.
    device: u32,
    /// The directory of the filesystem that is mounted, and where; neither ends in a slash.
    root: Vec<u8>,
    point: Vec<u8>,
    kind: Vec<u8>,
    /// The layers of an overlay, as the process that mounted it named them.
    layers: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct MountTable(Vec<Mount>);

impl MountTable {
    /// The mounts that a process sees now.
    pub fn of(pid: u32) -> Option<Self> {
        Some(Self::parse(&std::fs::read(proc_path(pid, "mountinfo")).ok()?))
    }

    fn parse(mountinfo: &[u8]) -> Self {
        Self(mountinfo.split(|&byte| byte == b'\n').filter_map(parse_mount).collect())
    }

    /// Where `path` of the filesystem on `device` appears, by the mount that shows the least.
    pub fn locate(&self, device: u32, path: &[u8]) -> Option<Vec<u8>> {
        let shown = self.0.iter().filter(|mount| mount.device == device);
        let found = shown.filter_map(|mount| Some((mount, below(&mount.root, path)?)));
        let (mount, rest) = found.min_by_key(|(mount, _)| mount.root.len())?;
        Some([&mount.point, rest].concat())
    }

    /// Where a file in a layer of an overlay appears in that overlay.
    pub fn through_overlay(&self, path: &[u8]) -> Option<Vec<u8>> {
        self.0.iter().find_map(|mount| {
            let rest = mount.layers.iter().find_map(|layer| below(layer, path))?;
            Some([&mount.point, below(&mount.root, rest)?].concat())
        })
    }

    /// The device of the mount with this ID.
    pub fn device_of(&self, id: u64) -> Option<u32> {
        Some(self.0.iter().find(|mount| mount.id == id)?.device)
    }

    pub fn is_tmpfs(&self, id: u64) -> bool {
        self.0.iter().any(|mount| mount.id == id && mount.kind == b"tmpfs")
    }

    pub fn is_fuse(&self, device: u32) -> bool {
        self.0.iter().any(|mount| mount.device == device && mount.kind.starts_with(b"fuse"))
    }

    fn has(&self, device: u32) -> bool {
        self.0.iter().any(|mount| mount.device == device)
    }
}

/// The mount tables of the namespaces in use. It holds no descriptors, so unmounting works.
#[derive(Default)]
pub struct Mounts(Map<Namespace, (MountTable, Option<Instant>)>);

impl Mounts {
    /// The table of `namespace`, which `pid` is in, fresh enough to look for `device` in.
    pub fn table(&mut self, namespace: Namespace, pid: u32, device: u32) -> &MountTable {
        if self.0.len() >= MAX_TABLES {
            self.0.clear();
        }
        let (table, read_at) = self.0.entry(namespace).or_default();
        let life = if table.has(device) { EXPIRY } else { RELOAD_AFTER };
        if read_at.is_none_or(|read_at| read_at.elapsed() > life) {
            *read_at = Some(Instant::now());
            if let Some(fresh) = MountTable::of(pid) {
                *table = fresh;
            }
        }
        table
    }
}

pub fn kernel_device(major: u32, minor: u32) -> u32 {
    major << 20 | minor
}

fn below<'a>(directory: &[u8], path: &'a [u8]) -> Option<&'a [u8]> {
    path.strip_prefix(directory).filter(|rest| rest.is_empty() || rest.starts_with(b"/"))
}

/// Paths here are any bytes, which the procfs crate would refuse.
fn parse_mount(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
    let (major, minor) = str::from_utf8(fields.nth(1)?).ok()?.split_once(':')?;
    let (root, point) = (directory(fields.next()?), directory(fields.next()?));
    let mut after_separator = fields.skip_while(|field| *field != b"-").skip(1);
    let (kind, options) = (after_separator.next()?, after_separator.nth(1)?);
    let layers = options.split(|&byte| byte == b',').filter_map(|option| {
        let mut names = [&b"upperdir="[..], b"lowerdir=", b"lowerdir+="].into_iter();
        names.find_map(|name| option.strip_prefix(name))
    });
    let layers = layers.flat_map(|list| list.split(|&byte| byte == b':'));
    Some(Mount {
        id,
        device: kernel_device(major.parse().ok()?, minor.parse().ok()?),
        root,
        point,
        kind: kind.to_vec(),
        layers: layers.filter(|layer| !layer.is_empty()).map(directory).collect(),
    })
}

/// Undoes the kernel's octal escapes, and drops a final slash.
fn directory(field: &[u8]) -> Vec<u8> {
    let mut rest = field.strip_suffix(b"/").unwrap_or(field);
    let mut path = Vec::with_capacity(rest.len());
    while let Some((&byte, after)) = rest.split_first() {
        let digits = after.get(..3).filter(|_| byte == b'\\');
        match digits.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()) {
            Some(escaped) => {
                path.push(escaped);
                rest = &after[3..];
            }
            None => {
                path.push(byte);
                rest = after;
            }
        }
    }
    path
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOUNTINFO: &[u8] = b"20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
        21 20 8:2 /@data /mnt/my\\040\xff rw - btrfs /dev/sda2 rw\n\
        22 20 0:40 / /merged rw - overlay overlay rw,lowerdir=/l1:/l2,upperdir=/up,workdir=/w\n\
        23 20 0:41 / /dev/shm rw - tmpfs shm rw\n";

    #[test]
    fn locates_paths_under_the_mount_that_shows_them() {
        let table = MountTable::parse(MOUNTINFO);
        assert_eq!(table.locate(kernel_device(8, 1), b"/a/b").unwrap(), b"/a/b");
        assert_eq!(table.locate(kernel_device(8, 2), b"/@data/x").unwrap(), b"/mnt/my \xff/x");
        assert_eq!(table.locate(kernel_device(8, 2), b"/@database/x"), None);
        assert_eq!(table.locate(kernel_device(8, 3), b"/a"), None);
    }

    #[test]
    fn finds_a_mount_by_its_id() {
        let table = MountTable::parse(MOUNTINFO);
        assert_eq!((table.device_of(21), table.device_of(2)), (Some(kernel_device(8, 2)), None));
        assert!(table.is_tmpfs(23) && !table.is_tmpfs(20));
    }

    #[test]
    fn names_a_layers_file_as_the_overlay_does() {
        let table = MountTable::parse(MOUNTINFO);
        assert_eq!(table.through_overlay(b"/l2/etc/db").unwrap(), b"/merged/etc/db");
        assert_eq!(table.through_overlay(b"/l3/etc/db"), None);
    }
}
