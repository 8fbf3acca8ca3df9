//! The harness's disks have the settings that were asked for, and leave nothing behind.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use ampd_tests::mounts::Mount;
use ampd_tests::{Disk, KIB, MIB, PAGE, Result, Scratch, cached_bytes, evict, live};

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
