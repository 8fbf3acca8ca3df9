//! One boot, under software emulation and with no network, so that it needs no privileges.

use std::fs;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tempfile::NamedTempFile;

use super::kernel::Kernel;

/// What `timeout` exits with when the time is up.
const TIMED_OUT: i32 = 124;

/// Boots with the console on our output, and succeeds if the guest's job does.
pub fn boot(kernel: &Kernel, disk: &NamedTempFile, mglru: bool, timeout: Duration) -> Result<()> {
    let verdict = NamedTempFile::new()?;
    let disk = disk.path().to_string_lossy().replace(',', ",,");
    let mglru = if mglru { "y" } else { "n" };
    let arguments = format!(
        "console=ttyS0 quiet loglevel=3 panic=-1 oops=panic mitigations=off no_timer_check \
         root=/dev/nvme0n1 rootwait rw rootflags=noinit_itable init=/init MGLRU={mglru}"
    );
    let status = Command::new("timeout")
        .args(["--foreground", &timeout.as_secs_f64().to_string(), "qemu-system-x86_64"])
        // With a thread for each processor, QEMU 7.2 can run stale code after the kernel patches a
        // tracepoint in or out, and the guest panics on a breakpoint that is no longer there.
        .args(["-accel", "tcg,thread=single", "-smp", "2", "-m", "1G"])
        .args(["-nodefaults", "-no-reboot", "-display", "none", "-nic", "none"])
        .args(["-drive", &format!("file={disk},format=raw,if=none,id=root,snapshot=on")])
        .args(["-device", "nvme,drive=root,serial=root"])
        .args(["-serial", "stdio", "-serial", &format!("file:{}", verdict.path().display())])
        .args(["-append", &arguments, "-kernel"])
        .arg(&kernel.image)
        .stdin(Stdio::null())
        .status()
        .context("cannot run timeout")?;
    ensure!(status.code() != Some(TIMED_OUT), "it was still running after {timeout:?}");
    ensure!(status.success(), "QEMU ended with {status}");
    match fs::read_to_string(&verdict)?.trim() {
        "0" => Ok(()),
        "" => bail!("the guest crashed"),
        status => bail!("the job exited with status {status}"),
    }
}
