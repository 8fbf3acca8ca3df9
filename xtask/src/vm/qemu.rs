//! One boot, under software emulation and with no network, so that it needs no privileges.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use super::disk::{Image, write_script};
use super::kernel::Kernel;
use crate::arch::Arch;
use crate::tools;

/// What `timeout` exits with when the time is up.
const TIMED_OUT: i32 = 124;
/// The guest's last line starts with this.
const VERDICT: &str = "job status: ";
/// For the disk and for containers, where the kernel does not have them built in.
const MODULES: [&str; 5] = ["crc32c_generic", "ext4", "nvme", "overlay", "veth"];

pub struct Guest<'a> {
    pub kernel: &'a Kernel,
    pub image: &'a Image,
    pub mglru: bool,
    pub gibibytes: u32,
    pub timeout: Duration,
}

pub fn install(arch: Arch) -> Result<()> {
    tools::apt_install(&[
        "cpio",
        if arch == Arch::Arm64 { "qemu-system-arm" } else { "qemu-system-x86" },
    ])
}

impl Guest<'_> {
    /// Gives each line of the console to `print`, and succeeds if the guest's job does.
    pub fn boot(&self, mut print: impl FnMut(&str)) -> Result<()> {
        let early = self.pack_early_files()?;
        let mut qemu = self
            .command(&early)
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot run timeout")?;
        let mut verdict = None;
        for line in BufReader::new(qemu.stdout.take().context("no console")?).split(b'\n') {
            let line = String::from_utf8_lossy(&line?).trim_end().to_owned();
            verdict = line.strip_prefix(VERDICT).map(str::to_owned).or(verdict);
            print(&line);
        }
        let status = qemu.wait()?;
        ensure!(status.code() != Some(TIMED_OUT), "it was still running after {:?}", self.timeout);
        ensure!(status.success(), "QEMU ended with {status}");
        match verdict.as_deref() {
            Some("0") => Ok(()),
            Some(status) => bail!("the job exited with status {status}"),
            None => bail!("the guest crashed"),
        }
    }

    fn command(&self, early: &TempDir) -> Command {
        let (machine, console): (&[&str], _) = match self.image.arch {
            Arch::Amd64 => (&[], "ttyS0"),
            // QEMU's own way of signing addresses is far faster to emulate.
            Arch::Arm64 => {
                (&["-machine", "virt", "-cpu", "max,pauth-impdef=on,sve=off,sme=off"], "ttyAMA0")
            }
        };
        let disk = self.image.file.path().to_string_lossy().replace(',', ",,");
        let mglru = if self.mglru { "y" } else { "n" };
        let arguments = format!(
            "console={console} quiet loglevel=3 panic=-1 oops=panic mitigations=off no_timer_check MGLRU={mglru}"
        );
        let mut qemu = Command::new("timeout");
        qemu.args(["--foreground", &self.timeout.as_secs_f64().to_string()])
            .arg(format!("qemu-system-{}", self.image.arch.machine()))
            .args(machine)
            // With a thread for each processor, QEMU 7.2 can run stale code after the kernel patches a
            // tracepoint in or out, and the guest panics on a breakpoint that is no longer there.
            .args([
                "-accel",
                "tcg,thread=single",
                "-smp",
                "2",
                "-m",
                &format!("{}G", self.gibibytes),
            ])
            .args([
                "-nodefaults",
                "-no-reboot",
                "-display",
                "none",
                "-nic",
                "none",
                "-serial",
                "stdio",
            ])
            .args(["-drive", &format!("file={disk},format=raw,if=none,id=root,snapshot=on")])
            .args(["-device", "nvme,drive=root,serial=root", "-append", &arguments, "-kernel"])
            .arg(&self.kernel.image)
            .arg("-initrd")
            .arg(early.path().join("archive"));
        qemu
    }

    fn pack_early_files(&self) -> Result<TempDir> {
        let directory = tempfile::tempdir_in(tools::target_directory())?;
        fs::copy(&self.image.busybox, directory.path().join("busybox"))?;
        write_script(&directory.path().join("init"), include_str!("early-init.sh"))?;
        for (place, code) in self.kernel.modules(&MODULES)?.into_iter().enumerate() {
            fs::write(directory.path().join(format!("{place:02}.ko")), code)?;
        }
        let pack = "ls | grep -v archive | cpio -o -H newc >archive";
        tools::output(Command::new("sh").args(["-ec", pack]).current_dir(&directory))?;
        Ok(directory)
    }
}
