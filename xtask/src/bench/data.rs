//! The prepared data: a directory for each set, made on first use and kept.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown};
use std::path::Path;
use std::time::Duration;

use ampd_tests::mounts::Mount;
use ampd_tests::sqlite::Mix;
use ampd_tests::{GIB, MIB, Report, Scratch};
use anyhow::{Context, Result};

use crate::python::Python;
use crate::readahead::Readahead;
use crate::tools::{self, apt_install};

/// Every directory of ours, so that `--clean` removes nothing else from one that the user chose.
const DIRECTORIES: [&str; 12] = [
    "generated",
    "synthetic",
    "sqlite",
    "linux",
    "glimpse",
    "two-callers",
    "tpch",
    JOBS,
    SLOW,
    "soak",
    PYTHON,
    "output",
];
/// Holds a set for each job.
pub const JOBS: &str = "bench-jobs";
/// Holds an image for each job on the disk with latency.
pub const SLOW: &str = "bench-slow";
const PYTHON: &str = "bench-python";
const FINISHED: &str = ".prepared";
/// Room for every set. The image takes only what they use.
const DEVICE_BYTES: u64 = 32 * GIB;

pub struct Data {
    root: Scratch,
    /// Holds the sets, if a readahead was chosen. Its image is kept in `root`.
    device: Option<Mount>,
}

impl Data {
    pub fn at(root: &Path, readahead: Option<Readahead>, latency: Duration) -> Result<Self> {
        let root = Scratch::kept(root)?;
        let mount = |readahead: Readahead| {
            apt_install(&["e2fsprogs", "mount"])?;
            Mount::with_latency(&root, DEVICE_BYTES, readahead.bytes, latency)
                .context("cannot mount the data's image, which serves one benchmark at a time")
        };
        Ok(Self { device: readahead.map(mount).transpose()?, root })
    }

    pub fn remove(root: &Path) -> Result<()> {
        for directory in DIRECTORIES.map(|name| root.join(name)).iter().filter(|it| it.exists()) {
            fs::remove_dir_all(directory)?;
        }
        let [image, mount_point, slow_image] = Mount::READAHEAD_NAMES.map(|name| root.join(name));
        for file in [image, slow_image].iter().filter(|it| it.exists()) {
            fs::remove_file(file)?;
        }
        let _ = fs::remove_dir(mount_point);
        let _ = fs::remove_dir(root);
        Ok(())
    }

    /// The directory that holds the sets.
    pub fn sets(&self) -> &Path {
        self.device.as_ref().map_or(&self.root, |device| &device.root).path()
    }

    /// The set called `name`, which `make` fills unless an earlier run finished doing so.
    pub fn set(&self, name: &str, make: impl FnOnce(&Scratch) -> Result<()>) -> Result<Scratch> {
        let is_listed = DIRECTORIES.iter().any(|listed| Path::new(name).starts_with(listed));
        assert!(is_listed, "{name} is missing from DIRECTORIES");
        let (directory, off_the_device) = (self.sets().join(name), self.root.join(name));
        if !directory.join(FINISHED).exists() {
            eprintln!("Preparing {}", directory.display());
            let _ = fs::remove_dir_all(&directory);
            let set = Scratch::kept(&directory)?;
            if off_the_device.join(FINISHED).exists() {
                copy_set(&off_the_device, &set)?;
            } else {
                make(&set)?;
            }
            rustix::fs::syncfs(File::create(directory.join(FINISHED))?)?;
        }
        Scratch::kept(&directory)
    }

    /// Python with the jobs' libraries, which are never on the device.
    pub fn python(&self) -> Result<Python> {
        Python::install(&self.root.join(PYTHON), &[])
    }

    /// Data files called `384m` and `1536m`, and sparse ones called `10g` and `100g`.
    pub fn synthetic(&self) -> Result<Scratch> {
        self.set("synthetic", |set| {
            set.file("384m", 384 * MIB)?;
            set.file("1536m", 1536 * MIB)?;
            File::create(set.join("10g"))?.set_len(10 * GIB)?;
            Ok(File::create(set.join("100g"))?.set_len(100 * GIB)?)
        })
    }

    pub fn sqlite(&self) -> Result<Scratch> {
        apt_install(&["sqlite3"])?;
        self.set("sqlite", |set| Mix::FULL.create(set))
    }

    /// The tree of Linux 6.1, in `source`.
    pub fn linux(&self) -> Result<Scratch> {
        self.set("linux", |set| {
            apt_install(&["linux-source-6.1", "xz-utils"])?;
            tools::run(set.command("tar").args(["-xf", "/usr/src/linux-source-6.1.tar.xz"]))?;
            Ok(fs::rename(set.join("linux-source-6.1"), set.join("source"))?)
        })
    }

    /// A place for recordings and reports.
    pub fn output(&self) -> Result<Scratch> {
        Scratch::kept(&self.root.join("output"))
    }

    /// Keeps a workload's last report, to explain its figures.
    pub fn keep_report(&self, workload: &str, report: &Report) -> Result<()> {
        let path = self.output()?.join(workload.replace('/', "-") + ".json");
        Ok(fs::write(path, serde_json::to_vec_pretty(&report.json)?)?)
    }
}

/// Copies files, owners and holes, but not the mark that would make half a copy pass for a set.
fn copy_set(from: &Path, to: &Scratch) -> Result<()> {
    let mut copy = to.command("cp");
    copy.args(["--archive", "--target-directory", "."]);
    for entry in fs::read_dir(from)? {
        copy.args(Some(entry?.path()).filter(|path| !path.ends_with(FINISHED)));
    }
    tools::run(&mut copy)?;
    let original = fs::metadata(from)?;
    Ok(chown(to.path(), Some(original.uid()), Some(original.gid()))?)
}
