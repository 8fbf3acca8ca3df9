//! The prepared data: a directory for each set, made on first use and kept.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use ampd_tests::sqlite::Mix;
use ampd_tests::{GIB, MIB, Report, Scratch};
use anyhow::Result;

use crate::tools::{self, apt_install};

/// Every set, so that `--clean` removes nothing else from a directory that the user chose.
const SETS: [&str; 7] = ["synthetic", "sqlite", "linux", "glimpse", "tpch", "soak", "output"];

pub struct Data {
    root: PathBuf,
}

impl Data {
    pub fn at(root: &Path) -> Result<Self> {
        Ok(Self { root: Scratch::kept(root)?.path().to_owned() })
    }

    pub fn remove(self) -> Result<()> {
        for set in SETS.map(|set| self.root.join(set)).iter().filter(|set| set.exists()) {
            fs::remove_dir_all(set)?;
        }
        let _ = fs::remove_dir(&self.root);
        Ok(())
    }

    /// The set called `name`, which `make` fills unless an earlier run finished doing so.
    pub fn set(&self, name: &str, make: impl FnOnce(&Scratch) -> Result<()>) -> Result<Scratch> {
        assert!(SETS.contains(&name), "{name} is missing from SETS");
        let directory = self.root.join(name);
        let finished = directory.join(".prepared");
        if !finished.exists() {
            eprintln!("Preparing {}", directory.display());
            let _ = fs::remove_dir_all(&directory);
            make(&Scratch::kept(&directory)?)?;
            rustix::fs::syncfs(File::create(finished)?)?;
        }
        Scratch::kept(&directory)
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
