//! The harness's disks have the settings that were asked for, and leave nothing behind.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use ampd_tests::mounts::Mount;
use ampd_tests::{
    Disk, KIB, MIB, PAGE, ReadRate, Result, Scratch, Throttle, Trial, cached_bytes, evict, live,
};

#[test]
fn a_device_reads_ahead_as_told_keeps_its_files_and_is_removed() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    Mount::with_readahead(&scratch, 64 * MIB, 0)?.root.file("data", 8 * MIB)?;

    for (readahead, reads_ahead) in [(512 * KIB, true), (0, false)] {
        let mount = Mount::with_readahead(&scratch, 64 * MIB, readahead)?;
        let (disk, data) = (Disk::holding(mount.root.path())?, mount.root.join("data"));
        assert_eq!(disk.readahead()?, readahead);
        evict(&data)?;
        File::open(&data)?.read_exact_at(&mut [0], 0)?;
        assert_eq!(cached_bytes(&data)? > PAGE, reads_ahead);

        // Another device may take the number at once, but sysfs gives it a new inode.
        let entry = format!("/sys/dev/block/{}", disk.number()?);
        let inode = || fs::metadata(&entry).map(|entry| entry.ino());
        let ours = inode()?;
        drop(mount);
        assert_ne!(inode().ok(), Some(ours));
    }
    Ok(())
}

#[test]
fn an_image_in_use_is_not_mounted_again() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let _first = Mount::with_readahead(&scratch, 64 * MIB, 128 * KIB)?;
    let refusal = Mount::with_readahead(&scratch, 64 * MIB, MIB).err().expect("it is refused");
    assert!(refusal.to_string().contains("cannot attach"), "{refusal:#}");
    Ok(())
}

#[test]
fn a_throttle_counts_the_reads_of_a_child_with_a_memory_limit_and_is_removed() -> Result {
    let _live = live!("mkfs.ext4", "losetup");
    let scratch = Scratch::new()?;
    let mount = Mount::with_readahead(&scratch, 64 * MIB, 128 * KIB)?;
    let disk = Disk::holding(&mount.root.file("data", 8 * MIB)?)?;
    let (number, home) = (disk.number()?, fs::read("/proc/self/cgroup")?);
    let throttle = Throttle::enter(&disk, ReadRate { reads: 3000, bytes: 125_000_000 })?;
    Trial::new(mount.root.dd_loop("data", 1)).limit(64 * MIB).alone()?;

    let cgroup = throttle.path().to_owned();
    let either = |names: &[&str]| -> String {
        names.iter().flat_map(|name| fs::read_to_string(cgroup.join(name))).collect()
    };
    let value = |names, labels: [&str; 2]| -> Option<u64> {
        let text = either(names);
        let line = text.lines().find_map(|line| line.strip_prefix(&format!("{number} ")))?;
        let (_, rest) = labels.iter().find_map(|label| line.split_once(label))?;
        rest.split(' ').next()?.parse().ok()
    };
    // Each has a file and a label for version 2 of cgroups, then for version 1.
    assert_eq!(value(&["io.max", "blkio.throttle.read_iops_device"], ["riops=", ""]), Some(3000));
    assert_eq!(
        value(&["io.max", "blkio.throttle.read_bps_device"], ["rbps=", ""]),
        Some(125_000_000)
    );
    let read = value(&["io.stat", "blkio.throttle.io_service_bytes"], ["rbytes=", "Read "]);
    assert!(read >= Some(8 * MIB), "{read:?}");

    drop(throttle);
    assert!(!cgroup.exists());
    assert_eq!(fs::read("/proc/self/cgroup")?, home);
    Ok(())
}
