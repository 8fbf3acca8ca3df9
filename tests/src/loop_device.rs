//! A loop device that is made for one use and then removed.
//!
//! A device's readahead outlives its image, so changing it on one of the machine's own devices
//! would affect whoever came next.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, ensure};

use crate::{KIB, PAGE, Result, run};

const LOOP_CTL_ADD: libc::Ioctl = 0x4C80;
const LOOP_CTL_REMOVE: libc::Ioctl = 0x4C81;

/// `losetup --find` takes the lowest free device, so it does not come across these.
const NUMBERS: std::ops::Range<u32> = 1000..2000;
const REMOVAL_ATTEMPTS: u32 = 500;
const REMOVAL_PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct LoopDevice {
    control: File,
    number: u32,
    attached: bool,
}

impl LoopDevice {
    /// A new device over `image`, with direct I/O so that the image is not cached too.
    pub fn over(image: &Path) -> Result<Self> {
        let mut device = Self::add().context("cannot make a loop device")?;
        let mut attach = Command::new("losetup");
        attach.args(["--nooverlap", "--direct-io=on"]).arg(device.path()).arg(image);
        run(&mut attach)?.succeeded().with_context(|| format!("cannot attach {image:?}"))?;
        device.attached = true;
        let direct = fs::read_to_string(device.setting("loop/dio"))?;
        ensure!(direct.trim() == "1", "the filesystem of {image:?} refuses direct I/O");
        Ok(device)
    }

    fn add() -> io::Result<Self> {
        let control = File::open("/dev/loop-control")?;
        for number in NUMBERS {
            match request(&control, LOOP_CTL_ADD, number) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                added => return added.map(|()| Self { control, number, attached: false }),
            }
        }
        Err(io::ErrorKind::AlreadyExists.into())
    }

    pub fn path(&self) -> PathBuf {
        format!("/dev/loop{}", self.number).into()
    }

    pub fn set_readahead(&self, bytes: u64) -> Result {
        ensure!(bytes.is_multiple_of(PAGE), "a readahead of {bytes} bytes is not whole pages");
        fs::write(self.setting("queue/read_ahead_kb"), (bytes / KIB).to_string())
            .with_context(|| format!("cannot set the readahead of {:?}", self.path()))
    }

    /// Lets go of the image: at once, or with the last mount if it is mounted.
    pub fn detach(&mut self) -> Result {
        if self.attached {
            let status = Command::new("losetup").arg("--detach").arg(self.path()).status()?;
            ensure!(status.success(), "cannot detach {:?}", self.path());
            self.attached = false;
        }
        Ok(())
    }

    fn setting(&self, name: &str) -> PathBuf {
        format!("/sys/block/loop{}/{name}", self.number).into()
    }
}

impl Drop for LoopDevice {
    /// Does not use `wait_until`, which an interruption ends.
    fn drop(&mut self) {
        let _ = self.detach();
        for attempts_left in (0..REMOVAL_ATTEMPTS).rev() {
            match request(&self.control, LOOP_CTL_REMOVE, self.number) {
                Ok(()) => return,
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy && attempts_left > 0 => {
                    thread::sleep(REMOVAL_PAUSE);
                }
                Err(error) => return eprintln!("cannot remove {:?}: {error}", self.path()),
            }
        }
    }
}

fn request(control: &File, request: libc::Ioctl, number: u32) -> io::Result<()> {
    // SAFETY: both requests take a device's number by value, and touch none of our memory.
    let status = unsafe { libc::ioctl(control.as_raw_fd(), request, libc::c_ulong::from(number)) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
