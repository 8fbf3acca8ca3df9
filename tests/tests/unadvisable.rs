//! Files that cannot be advised are still diagnosed, and one that does not answer holds up no other.

use std::fs;

use ampd_tests::mounts::Mount;
use ampd_tests::report::cache_finding;
use ampd_tests::{Ampd, MIB, PAGE, Process, Report, Result, Scratch, Signal, Trial, expect, live};

const DATA: u64 = 72 * MIB;
const LIMIT: u64 = 48 * MIB;

#[track_caller]
fn expect_a_loop_without_advice(report: &Report) {
    assert_eq!(cache_finding(&report.json)["kind"], "loop", "{report}");
    assert_eq!(report.pages_dropped(), 0, "{report}");
}

#[test]
fn a_loop_on_fuse_is_found_and_only_its_reads_count() -> Result {
    let _live = live!("bindfs");
    let scratch = Scratch::new()?;
    let source = Scratch::kept(&scratch.join("source"))?;
    source.file("data", DATA)?;
    let (fuse, _server) = Mount::fuse(&scratch, source.path())?;
    let once = Trial::new(fuse.root.shell("cp data copy; dd if=/dev/zero of=new bs=1M count=32"));
    let report = once.traced(&[])?.report;
    expect::near("pages read", report.totals.pages_read, DATA / PAGE, 0.05, &report);
    expect_a_loop_without_advice(
        &Trial::new(fuse.root.dd_loop("data", 4)).limit(LIMIT).traced(&[])?.report,
    );
    Ok(())
}

#[test]
fn a_loop_on_a_file_with_a_lease_is_found() -> Result {
    let _live = live!("python3");
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let script = "import fcntl, os
data = os.open('data', os.O_RDONLY)
fcntl.fcntl(data, fcntl.F_SETLEASE, fcntl.F_RDLCK)
for at in range(4 * 72): os.pread(data, 1 << 20, at % 72 << 20)";
    let mut python = scratch.command("python3");
    python.args(["-c", script]);
    expect_a_loop_without_advice(&Trial::new(python).limit(LIMIT).traced(&[])?.report);
    Ok(())
}

#[test]
fn a_loop_on_a_block_device_is_found() -> Result {
    let _live = live!("losetup");
    let scratch = Scratch::new()?;
    scratch.file("image", DATA)?;
    // The open descriptor keeps the device's cache, and closing it removes the device.
    let script = "device=$(losetup --find --show --read-only --direct-io=on image)
        exec 3<$device; losetup --detach $device
        for _ in 1 2 3 4; do dd if=$device of=/dev/null bs=128K; done";
    expect_a_loop_without_advice(
        &Trial::new(scratch.shell(script)).limit(LIMIT).traced(&[])?.report,
    );
    Ok(())
}

#[test]
fn a_target_whose_binary_is_on_a_stalled_mount_does_not_hold_up_advice_for_another() -> Result {
    let _live = live!("bindfs");
    let scratch = Scratch::new()?;
    scratch.file("data", DATA)?;
    let source = Scratch::kept(&scratch.join("source"))?;
    fs::copy(ampd_tests::locate::workload(), source.join("program"))?;
    let (fuse, server) = Mount::fuse(&scratch, source.path())?;
    // Under an overlay, nothing shows that opening the binary needs the server.
    let overlay = Mount::overlay(&scratch, fuse.root.path())?;
    let mut program = scratch.command(overlay.root.join("program"));
    let mut stalled =
        Process::spawn(program.args(["loop", "source/program", "--unchecked", "--paced"]))?;
    stalled.passes(1)?;
    server.signal(Signal::STOP)?;

    let trial =
        Trial::new(scratch.workload("loop data --paced")).limit(LIMIT).cold(scratch.join("data"));
    let advised = (|| {
        let (_cgroup, mut reader) = trial.hold()?;
        let ampd =
            Ampd::start(&["--verbose", "--pid", &format!("{},{}", stalled.id(), reader.id())])?;
        reader.release()?;
        reader.passes(3)?;
        let read = reader.passes(3)?;
        anyhow::Ok((read, ampd.snapshot()?, ampd))
    })();
    server.signal(Signal::CONT)?;
    let (read, report, ampd) = advised?;
    expect::whole_loop(report.busiest_on("data"));
    assert!(read < 3 * DATA * 3 / 4, "{} MiB were read\n{report}", read / MIB);
    let log = ampd.stop()?.0.stderr;
    assert!(log.contains(&format!("process {} cannot be inspected", stalled.id())), "{log}");
    Ok(())
}
