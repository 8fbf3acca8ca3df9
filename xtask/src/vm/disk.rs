//! The guest's root filesystem: Debian's packages, and our programs.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::locate::on_path;
use anyhow::{Context, Result, ensure};
use tempfile::{NamedTempFile, TempDir};

use crate::arch::Arch;
use crate::debian::Archive;
use crate::tools;

/// The tests trace some of their programs, which must be the distribution's and not BusyBox's.
const BASE: [&str; 4] = ["busybox-static", "dash", "coreutils", "util-linux"];

const VARIABLES: &str =
    "CI=1 AMPD_GUEST=1 AMPD_BIN=/usr/bin/ampd AMPD_WORKLOAD=/usr/bin/workload AMPD_PATIENCE=180";

pub struct Disk {
    arch: Arch,
    root: TempDir,
}

/// A disk that is ready to boot.
pub struct Image {
    pub arch: Arch,
    pub file: NamedTempFile,
    pub busybox: PathBuf,
}

impl Disk {
    /// One with ampd and the workload.
    pub fn new(arch: Arch) -> Result<Self> {
        let disk = Self { arch, root: tempfile::tempdir_in(tools::target_directory())? };
        disk.add_packages(&BASE)?;
        for directory in ["dev", "etc", "proc", "run", "sys", "tmp", "var/tmp"] {
            fs::create_dir_all(disk.root.path().join(directory))?;
        }
        disk.install(&arch.ampd()?, "ampd")?;
        disk.install(&arch.workload()?, "workload")?;
        Ok(disk)
    }

    pub fn add_packages(&self, packages: &[&str]) -> Result<()> {
        let system = Archive::of(self.arch).system(packages)?;
        tools::run(Command::new("cp").arg("-alfT").args([&system, self.root.path()]))
    }

    /// Installs one of this machine's programs, named by its path or found on `PATH`, with the
    /// libraries that the guest lacks.
    pub fn install_from_path(&self, program: &Path) -> Result<()> {
        ensure!(self.arch.is_own(), "{program:?} is not for {}", self.arch.name());
        let name = program.file_name().and_then(|name| name.to_str()).unwrap_or_default();
        let found =
            if program.components().count() > 1 { Some(program.to_owned()) } else { on_path(name) };
        let program = found.with_context(|| format!("{program:?} is not installed"))?;
        self.install(&program, name)?;
        // ldd fails on a static program, which needs nothing.
        let listing = tools::output(Command::new("ldd").arg(program)).unwrap_or_default();
        let libraries =
            listing.split_whitespace().filter(|word| word.starts_with('/')).map(Path::new);
        libraries
            .filter(|it| self.place(it).is_ok_and(|it| it.symlink_metadata().is_err()))
            .try_for_each(|it| self.copy(it, it))
    }

    pub fn install(&self, program: &Path, name: &str) -> Result<()> {
        self.copy(program, &Path::new("/usr/bin").join(name))
    }

    /// Builds these files of `tests/tests`, and returns a script that runs them and fails if any does.
    pub fn install_tests(&self, names: &[String], filters: &[String]) -> Result<String> {
        let mut cargo = self.arch.cargo_test()?;
        cargo.args(["--no-run", "--message-format=json-render-diagnostics"]);
        cargo.args(names.iter().map(|name| format!("--test={name}")));
        let filters =
            String::from_iter(filters.iter().map(|it| format!(" '{}'", it.replace('\'', ""))));
        let mut script = String::from("status=0\n");
        for line in tools::output(&mut cargo)?.lines() {
            let message: serde_json::Value = serde_json::from_str(line)?;
            if message["profile"]["test"] == true
                && let Some(program) = message["executable"].as_str()
                && let Some(name) = message["target"]["name"].as_str()
            {
                self.install(program.as_ref(), &format!("test-{name}"))?;
                script += &format!(
                    "test-{name} --test-threads=1 --include-ignored --nocapture{filters} || status=1\n"
                );
            }
        }
        ensure!(script.lines().count() > 1, "cargo built no tests");
        // The tests look for these where they were built.
        ampd_tests::files_under(&tools::workspace().join("tests/programs"))?
            .iter()
            .try_for_each(|it| self.copy(it, it))?;
        Ok(script + "exit $status\n")
    }

    pub fn copy(&self, source: &Path, destination: &Path) -> Result<()> {
        let destination = self.place(destination)?;
        // A package's file is a link to the one that is kept for next time.
        fs::remove_file(&destination).ok();
        fs::copy(source, destination).with_context(|| format!("cannot copy {source:?}"))?;
        Ok(())
    }

    /// Where a path of the guest's is for now. Its directory is made.
    pub fn place(&self, path: &Path) -> Result<PathBuf> {
        let place = self.root.path().join(path.strip_prefix("/")?);
        fs::create_dir_all(place.parent().context("a file has a directory")?)?;
        Ok(place)
    }

    /// Makes the sparse ext4 image of a guest whose first process is `init`, which runs `job`.
    pub fn seal(self, init: &str, job: &str) -> Result<Image> {
        tools::apt_install(&["e2fsprogs"])?;
        write_script(&self.root.path().join("init"), init)?;
        write_script(&self.root.path().join("job"), &format!("export {VARIABLES}\n{job}"))?;
        let file = NamedTempFile::new_in(tools::target_directory())?;
        let mut mke2fs = Command::new(on_path("mke2fs").unwrap_or("/sbin/mke2fs".into()));
        mke2fs.args(["-q", "-F", "-t", "ext4", "-b", "4096", "-O", "^has_journal", "-d"]);
        tools::output(mke2fs.args([self.root.path(), file.path()]).arg("8G"))?;
        Ok(Image { arch: self.arch, file, busybox: busybox(self.arch)? })
    }
}

pub fn busybox(arch: Arch) -> Result<PathBuf> {
    Ok(Archive::of(arch).system(&BASE)?.join("bin/busybox"))
}

pub fn write_script(path: &Path, script: &str) -> Result<()> {
    fs::write(path, script)?;
    Ok(fs::set_permissions(path, Permissions::from_mode(0o755))?)
}
