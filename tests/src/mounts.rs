//! Filesystems that only the calling thread, and the processes that it starts, can see.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use rustix::mount::{MountPropagationFlags, UnmountFlags, mount_change, unmount};
use rustix::thread::{UnshareFlags, unshare_unsafe};

use crate::loop_device::LoopDevice;
use crate::{GIB, Process, Result, Scratch, run, slow_file, wait_until};

/// A mounted filesystem, unmounted on drop. Drop it before the directory that it is in.
pub struct Mount {
    /// Its root.
    pub root: Scratch,
    device: Option<LoopDevice>,
    /// What delays the device's requests. It must go last.
    server: Option<fuser::BackgroundSession>,
}

impl Mount {
    /// A new filesystem of this type, on a loop device over an image in `scratch`.
    pub fn on_loop_device(scratch: &Scratch, kind: &str) -> Result<Self> {
        let image = scratch.join(format!("{kind}.image"));
        File::create(&image)?.set_len(GIB)?;
        run(Command::new(format!("mkfs.{kind}")).arg("-q").arg(&image))?.succeeded()?;
        // With direct I/O the image is not cached too, at the expense of the reader's cgroup.
        let attach = ["--find", "--show", "--direct-io=on"];
        let device = run(Command::new("losetup").args(attach).arg(&image))?.succeeded()?.stdout;
        let mount = Self::new(scratch.join(kind), &["-t", kind, device.trim()]);
        // A device that is mounted is only marked, and goes with its mount.
        run(Command::new("losetup").args(["--detach", device.trim()]))?.succeeded()?;
        mount
    }

    /// An ext4 filesystem of `bytes` in `scratch`, on a device of its own with this readahead.
    ///
    /// Any user may make files in it. Its image takes only the room that is used, and is used again
    /// with its files if `scratch` has one already.
    pub fn with_readahead(scratch: &Scratch, bytes: u64, readahead: u64) -> Result<Self> {
        Self::with_latency(scratch, bytes, readahead, Duration::ZERO)
    }

    /// The same, on a device that takes this much longer over each request, and serves many at once.
    pub fn with_latency(
        scratch: &Scratch,
        bytes: u64,
        readahead: u64,
        latency: Duration,
    ) -> Result<Self> {
        let [image, directory, slow_image] = Self::READAHEAD_NAMES.map(|name| scratch.join(name));
        if !image.exists() {
            let blank = tempfile::NamedTempFile::new_in(scratch.path())?;
            blank.as_file().set_len(bytes)?;
            run(Command::new("mkfs.ext4").args(["-q", "-b", "4096"]).arg(blank.path()))?
                .succeeded()?;
            blank.persist_noclobber(&image)?;
        }
        // The server's mount must be in the same private namespace.
        let root = Self::private_directory(&directory)?;
        let server = (!latency.is_zero())
            .then(|| slow_file::serve(&image, &slow_image, latency))
            .transpose()?;
        let device = LoopDevice::over(if server.is_some() { &slow_image } else { &image })?;
        device.set_readahead(readahead)?;
        let mut mount = Self::on(root, &["-t", "ext4", &device.path().to_string_lossy()])?;
        mount.server = server;
        // Now, so that the image is freed even if we are killed.
        mount.device.insert(device).detach()?;
        fs::set_permissions(mount.root.path(), Permissions::from_mode(0o1777))?;
        Ok(mount)
    }

    /// What [`Self::with_readahead`] leaves in its directory: the image and two mount points.
    pub const READAHEAD_NAMES: [&str; 3] = ["device.image", "device", "device.slow"];

    /// A tmpfs of this many bytes at `path`.
    pub fn tmpfs(path: impl Into<PathBuf>, bytes: u64) -> Result<Self> {
        Self::new(path.into(), &["-t", "tmpfs", "-o", &format!("size={bytes}"), "tmpfs"])
    }

    /// An overlay in `scratch` over the directory `lower`.
    pub fn overlay(scratch: &Scratch, lower: &Path) -> Result<Self> {
        let (upper, work) = (scratch.join("upper"), scratch.join("work"));
        fs::create_dir(&upper)?;
        fs::create_dir(&work)?;
        let [lower, upper, work] = [lower, &upper, &work].map(Path::display);
        let layers = format!("lowerdir={lower},upperdir={upper},workdir={work}");
        Self::new(scratch.join("overlay"), &["-t", "overlay", "-o", &layers, "overlay"])
    }

    /// A FUSE filesystem in `scratch` that shows the directory `source`, and its server.
    pub fn fuse(scratch: &Scratch, source: &Path) -> Result<(Self, Process)> {
        let root = Self::private_directory(&scratch.join("fuse"))?;
        let mut bindfs = Command::new("bindfs");
        // So low a threshold makes it decline readahead, as a busy server would.
        bindfs.args(["-f", "-o", "kernel_cache,congestion_threshold=1"]);
        let server = Process::spawn(bindfs.args([source, root.path()]))?;
        let outside = fs::metadata(scratch.path())?.dev();
        wait_until("the FUSE mount", || Ok(fs::metadata(root.path())?.dev() != outside))?;
        Ok((Self { root, device: None, server: None }, server))
    }

    fn private_directory(path: &Path) -> Result<Scratch> {
        // SAFETY: only the table of descriptors is unsound to unshare, and it stays shared.
        unsafe { unshare_unsafe(UnshareFlags::NEWNS | UnshareFlags::FS) }?;
        mount_change("/", MountPropagationFlags::PRIVATE | MountPropagationFlags::REC)?;
        Scratch::kept(path)
    }

    fn new(path: PathBuf, arguments: &[&str]) -> Result<Self> {
        Self::on(Self::private_directory(&path)?, arguments)
    }

    fn on(root: Scratch, arguments: &[&str]) -> Result<Self> {
        run(Command::new("mount").args(arguments).arg(root.path()))?.succeeded()?;
        Ok(Self { root, device: None, server: None })
    }

    /// Unmounts it, unless something still holds it.
    pub fn try_unmount(&self) -> bool {
        unmount(self.root.path(), UnmountFlags::empty()).is_ok()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = unmount(self.root.path(), UnmountFlags::DETACH);
    }
}
