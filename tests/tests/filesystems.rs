//! The dd loop is found, named and helped on each filesystem, or ampd says why not.

use ampd_tests::mounts::Mount;
use ampd_tests::{MIB, Result, Scratch, Trial, expect, live};

const DATA: u64 = 192 * MIB;

fn the_dd_loop_is_helped(directory: &Scratch) -> Result {
    let trial = Trial::new(directory.dd_loop("data", 8)).limit(128 * MIB);
    let run = expect::loop_is_helped(&trial, 8 * DATA)?;
    expect::whole_loop(run.report.busiest_on("data"));
    expect::reads_match_the_kernel(&run);
    assert_eq!(
        run.report.busiest_on("data").files[0].path,
        directory.join("data").to_string_lossy()
    );
    Ok(())
}

fn on_a_loop_device(kind: &str) -> Result {
    let scratch = Scratch::new()?;
    let disk = Mount::on_loop_device(&scratch, kind)?;
    disk.root.file("data", DATA)?;
    the_dd_loop_is_helped(&disk.root)
}

#[test]
fn ext4() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    on_a_loop_device("ext4")
}

#[test]
fn xfs() -> Result {
    let _live = live!("mkfs.xfs", "losetup");
    on_a_loop_device("xfs")
}

#[test]
fn btrfs() -> Result {
    let _live = live!("mkfs.btrfs", "losetup");
    on_a_loop_device("btrfs")
}

#[test]
fn btrfs_subvolumes_whose_files_share_an_inode_number() -> Result {
    let _live = live!("mkfs.btrfs", "btrfs", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::on_loop_device(&scratch, "btrfs")?;
    let subvolumes = "btrfs subvolume create one; btrfs subvolume create two";
    ampd_tests::run(&mut disk.root.shell(subvolumes))?.succeeded()?;
    disk.root.file("one/data", 4 * MIB)?;
    disk.root.file("two/data", 4 * MIB)?;
    let trial = Trial::new(disk.root.workload("loop one/data then loop two/data"));
    let report = trial.traced(&["--exact"])?.report;
    expect::pattern(report.busiest_on("data"), "sequential");
    assert_eq!([report.references_to("one"), report.references_to("two")], [1024; 2], "{report}");
    Ok(())
}

#[test]
fn a_btrfs_file_and_its_copy_in_a_snapshot() -> Result {
    let _live = live!("mkfs.btrfs", "btrfs", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::on_loop_device(&scratch, "btrfs")?;
    ampd_tests::run(&mut disk.root.shell("btrfs subvolume create one"))?.succeeded()?;
    disk.root.file("one/data", 4 * MIB)?;
    ampd_tests::run(&mut disk.root.shell("btrfs subvolume snapshot one two"))?.succeeded()?;
    let trial = Trial::new(disk.root.workload("loop one/data then loop two/data"));
    let report = trial.traced(&["--exact"])?.report;
    assert_eq!([report.references_to("one"), report.references_to("two")], [1024; 2], "{report}");
    Ok(())
}

#[test]
fn overlayfs_with_the_file_in_a_lower_layer() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::on_loop_device(&scratch, "ext4")?;
    let lower = Scratch::kept(&disk.root.join("lower"))?;
    lower.file("data", DATA)?;
    the_dd_loop_is_helped(&Mount::overlay(&disk.root, lower.path())?.root)
}

#[test]
fn overlayfs_with_the_file_and_the_program_in_the_upper_layer() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let disk = Mount::on_loop_device(&scratch, "ext4")?;
    let overlay = Mount::overlay(&disk.root, Scratch::kept(&disk.root.join("lower"))?.path())?;
    overlay.root.file("data", DATA)?;
    std::fs::copy(ampd_tests::locate::workload(), overlay.root.join("reader"))?;
    let trial = Trial::new(overlay.root.shell("./reader loop data --via mmap --passes 8"));
    let run = expect::loop_is_helped(&trial.limit(128 * MIB), 8 * DATA)?;
    expect::whole_loop(run.report.through("caller_a"));
    Ok(())
}

#[test]
fn on_tmpfs_a_note_says_why_advice_does_not_apply() -> Result {
    let _live = live!("mount");
    let scratch = Scratch::new()?;
    let memory = Mount::tmpfs(scratch.join("memory"), 32 * MIB)?;
    memory.root.file("data", 16 * MIB)?;
    // The note comes from a look at open files, so the reader must live long enough for one.
    let mut run = Trial::new(memory.root.workload("loop data --paced")).warm().start(&[])?;
    run.workload.passes(4)?;
    run.ampd.snapshot_when("the note", |report| report.notes("tmpfs"))?;
    let run = run.finish()?;
    assert!(run.report.notes("tmpfs") && run.ampd.stdout.contains("tmpfs"), "{}", run.ampd.stdout);
    assert_eq!(run.report.pages_dropped(), 0);
    Ok(())
}
