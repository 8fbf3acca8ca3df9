//! From a path within a filesystem, which is what the probes can see, to one that can be opened.

use std::os::unix::fs::MetadataExt;
use std::time::Instant;

use ampd_ebpf::FileName;
use ampd_policies::Map;
use lru::LruCache;
use smart_default::SmartDefault;

use super::layers;
use crate::support::proc_paths::proc_path;
use crate::support::recent;
use crate::support::resource_use::thread_time;

/// A mount table is read again after this many times the processor time that it took.
const REST_FACTOR: u32 = 100;
const MAX_TABLES: usize = 256;
/// A file is sought in this many overlays whose layers are not all known, from the root down.
const MAX_SEARCHED_OVERLAYS: usize = 4;
/// The kernel allows 500 lower layers.
const MAX_LAYERS: usize = 512;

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

    /// The same after any move of the root by `pid`, which is in it.
    pub fn updated(self, pid: u32) -> Self {
        let root = self.1.and_then(|_| std::fs::metadata(proc_path(pid, "root")).ok());
        Self(self.0, root.map(|root| (root.dev(), root.ino())).or(self.1))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Mount {
    id: u64,
    /// In the kernel's encoding.
    device: u32,
    /// The directory of the filesystem that is mounted, and where; neither ends in a slash.
    pub root: Vec<u8>,
    pub point: Vec<u8>,
    pub kind: Vec<u8>,
    /// The options of a version 1 cgroup hierarchy.
    pub controllers: Box<[u8]>,
    /// The layers of an overlay, as the process that mounted it named them.
    layer_names: Vec<Vec<u8>>,
    /// Those that have been found, once they have been looked for.
    layers: Option<Vec<Place>>,
}

/// A device, and a path within its filesystem.
type Place = (u32, Vec<u8>);

impl Mount {
    /// Where it shows a path of its filesystem.
    fn show(&self, path: &[u8]) -> Option<Vec<u8>> {
        Some([&self.point, below(&self.root, path)?].concat())
    }

    /// The reverse.
    fn place_of(&self, path: &[u8]) -> Option<Place> {
        Some((self.device, [&self.root, below(&self.point, path)?].concat()))
    }
}

#[derive(Clone, Debug, Default)]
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
        let found = shown.filter(|mount| below(&mount.root, path).is_some());
        found.min_by_key(|mount| mount.root.len())?.show(path)
    }

    /// Every path that leads to the file at `path`, by any mount of its filesystem.
    pub fn paths_to(&self, path: &[u8]) -> Vec<Vec<u8>> {
        let place = self.holding(path).and_then(|mount| mount.place_of(path));
        let others = place.iter().flat_map(|(device, inner)| {
            self.0.iter().filter(move |it| it.device == *device).filter_map(|it| it.show(inner))
        });
        [path.to_vec()].into_iter().chain(others.filter(|other| other != path)).collect()
    }

    /// Whether a directory could block its reader, or has only links that the kernel makes up.
    pub fn is_unsafe_to_list(&self, path: &[u8]) -> bool {
        let kinds = [&b"fuse"[..], b"autofs", b"proc", b"sysfs"];
        self.holding(path).is_some_and(|it| kinds.iter().any(|kind| it.kind.starts_with(kind)))
    }

    fn holding(&self, path: &[u8]) -> Option<&Mount> {
        let above = self.0.iter().filter(|mount| below(&mount.point, path).is_some());
        above.max_by_key(|mount| mount.point.len())
    }

    /// Where a file in a known layer of an overlay appears in that overlay.
    fn through_overlay(&self, device: u32, path: &[u8]) -> Option<Vec<u8>> {
        self.0.iter().find_map(|mount| {
            let mut layers = mount.layers.iter().flatten().filter(|layer| layer.0 == device);
            mount.show(layers.find_map(|layer| below(&layer.1, path))?)
        })
    }

    /// The same for a layer that its name did not lead to, which is known from then on.
    fn search_overlays(&mut self, file: &FileName, path: &[u8]) -> Option<Vec<u8>> {
        let lacks_layers = |mount: &&mut Mount| {
            mount.root.is_empty()
                && mount.layers.as_ref().is_some_and(|it| it.len() < mount.layer_names.len())
        };
        let mut overlays = Vec::from_iter(self.0.iter_mut().filter(lacks_layers));
        overlays.sort_by_key(|mount| mount.point.len());
        overlays.into_iter().take(MAX_SEARCHED_OVERLAYS).find_map(|mount| {
            let layer = layers::find_by_file(file.pid, &mount.point, path, file.inode)?;
            mount.layers.as_mut()?.push((file.device, layer.to_vec()));
            mount.show(&path[layer.len()..])
        })
    }

    /// Takes over the layers that were found in overlays that are still mounted.
    fn inherit_layers(&mut self, older: Self) {
        let mut older = Map::from_iter(older.0.into_iter().map(|mount| (mount.id, mount)));
        for mount in &mut self.0 {
            let same = older.remove(&mount.id).filter(|it| it.layer_names == mount.layer_names);
            mount.layers = same.and_then(|it| it.layers);
        }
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
}

/// A mount table that is read as often as is cheap, since a file may be used as soon as it is
/// mounted. It holds no descriptors, so unmounting works.
#[derive(Clone, Debug, Default)]
pub struct RecentMounts {
    pub table: MountTable,
    expiry: Option<Instant>,
}

impl RecentMounts {
    pub fn is_due(&self) -> bool {
        self.expiry.is_none_or(|expiry| expiry <= Instant::now())
    }

    /// The table stays as it was if `pid` has ended.
    pub fn refresh(&mut self, pid: u32) -> &mut MountTable {
        if self.is_due() {
            let began = thread_time();
            if let Some(fresh) = MountTable::of(pid) {
                let older = std::mem::replace(&mut self.table, fresh);
                self.table.inherit_layers(older);
            }
            self.expiry = Some(Instant::now() + (thread_time() - began) * REST_FACTOR);
        }
        &mut self.table
    }
}

/// The mount tables of the namespaces in use.
#[derive(SmartDefault)]
pub struct Mounts(#[default(recent(MAX_TABLES))] LruCache<Namespace, RecentMounts>);

impl Mounts {
    /// The table of `namespace`, which `pid` is in.
    pub fn table(&mut self, namespace: Namespace, pid: u32) -> &mut MountTable {
        self.0.get_or_insert_mut(namespace, RecentMounts::default).refresh(pid)
    }

    /// Where a file with `path` in its filesystem appears in an overlay of its reader's `namespace`.
    pub fn through_overlay(
        &mut self,
        namespace: Namespace,
        file: &FileName,
        path: &[u8],
    ) -> Option<Vec<u8>> {
        let is_new = |mount: &&mut Mount| mount.layers.is_none() && !mount.layer_names.is_empty();
        let table = self.table(namespace, file.pid);
        // A runtime names the layers by the host's paths, and ampd may be in a container itself.
        let views = std::cell::LazyCell::new(|| {
            [std::process::id(), 1].map(|pid| (pid, MountTable::of(pid).unwrap_or_default()))
        });
        let resolve = |name: &Vec<u8>| {
            views.iter().find_map(|(pid, view)| {
                let (id, path) = layers::resolve(*pid, name)?;
                let path = path.strip_suffix(b"/").unwrap_or(&path);
                view.0.iter().find(|mount| mount.id == id)?.place_of(path)
            })
        };
        for mount in table.0.iter_mut().filter(is_new) {
            mount.layers = Some(mount.layer_names.iter().filter_map(resolve).collect());
        }
        table.through_overlay(file.device, path).or_else(|| table.search_overlays(file, path))
    }
}

pub fn kernel_device(major: u32, minor: u32) -> u32 {
    major << 20 | minor
}

fn below<'a>(directory: &[u8], path: &'a [u8]) -> Option<&'a [u8]> {
    path.strip_prefix(directory).filter(|rest| rest.is_empty() || rest.starts_with(b"/"))
}

/// Paths here are any bytes, which the procfs crate would refuse.
pub(super) fn parse_mount(line: &[u8]) -> Option<Mount> {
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
        controllers: if kind == b"cgroup" { options.into() } else { Box::default() },
        layer_names: layers.filter(|it| !it.is_empty()).take(MAX_LAYERS).map(directory).collect(),
        layers: None,
    })
}

/// Undoes the kernel's octal escapes, and drops a final slash.
fn directory(field: &[u8]) -> Vec<u8> {
    let mut parts = field.strip_suffix(b"/").unwrap_or(field).split(|&byte| byte == b'\\');
    let mut path = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let digits = part.get(..3).and_then(|digits| str::from_utf8(digits).ok());
        let escaped = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        path.push(escaped.unwrap_or(b'\\'));
        path.extend(if escaped.is_some() { &part[3..] } else { part });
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
        let mut table = MountTable::parse(MOUNTINFO);
        assert_eq!(table.0[2].layer_names, [b"/l1", b"/l2", b"/up"]);
        table.0[2].layers = Some(vec![(7, b"/real".to_vec())]);
        assert_eq!(table.through_overlay(7, b"/real/etc/db").unwrap(), b"/merged/etc/db");
        assert_eq!(table.through_overlay(8, b"/real/etc/db"), None);
        assert_eq!(table.through_overlay(7, b"/really/etc/db"), None);
    }

    #[test]
    fn a_file_has_a_path_for_each_mount_that_shows_it() {
        let bound = b"24 20 8:1 /fast/wal /db/wal rw - ext4 /dev/sda1 rw\n";
        let table = MountTable::parse(&[MOUNTINFO, bound].concat());
        assert_eq!(table.paths_to(b"/fast/wal/1"), [&b"/fast/wal/1"[..], b"/db/wal/1"]);
        assert_eq!(table.paths_to(b"/db/wal/1"), [&b"/db/wal/1"[..], b"/fast/wal/1"]);
        assert_eq!(table.paths_to(b"/fast/wall"), [b"/fast/wall"]);
    }
}
