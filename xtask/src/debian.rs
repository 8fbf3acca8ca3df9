//! Debian's packages for any processor, unpacked into the build directory and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;

use crate::arch::Arch;
use crate::tools;

/// Directories that Debian has merged into `/usr`, though its packages still use both names.
const UNPACK: &str = r#"
    for merged in bin sbin lib lib64; do mkdir -p "$1/usr/$merged"; ln -s usr/$merged "$1"; done
    for package in ./*.deb; do
        dpkg-deb --fsys-tarfile "$package" |
            tar -xC "$1" --keep-directory-symlink --exclude=./usr/share/doc --exclude=./usr/share/locale
    done
"#;

/// This machine's sources of packages, with lists of our own.
pub struct Archive {
    arch: Arch,
    directory: PathBuf,
}

impl Archive {
    pub fn of(arch: Arch) -> Self {
        Self { arch, directory: tools::target_directory().join(arch.name()).join("debian") }
    }

    /// The files of one package, which may be given as `NAME=VERSION`.
    pub fn package(&self, name: &str) -> Result<PathBuf> {
        self.unpacked(name, |work| self.download(name, work))
    }

    /// The files of the package that a meta-package stands for.
    pub fn behind(&self, meta: &str) -> Result<PathBuf> {
        self.unpacked(meta, |work| {
            let listing = tools::output(self.apt("apt-cache").args(["depends", meta]))?;
            let mut names =
                listing.lines().filter_map(|line| line.trim().strip_prefix("Depends: "));
            names.try_for_each(|name| self.download(name, work))
        })
    }

    /// The files of these packages and of all that they depend on.
    pub fn system(&self, packages: &[&str]) -> Result<PathBuf> {
        self.unpacked(&packages.join("+"), |work| {
            fs::create_dir(work.join("partial"))?;
            let mut apt = self.apt("apt-get");
            apt.arg(format!("-oDir::Cache::Archives={}", work.display()));
            tools::output(
                apt.args(["--yes", "--download-only", "--no-install-recommends", "install"])
                    .args(packages),
            )
            .map(drop)
        })
    }

    fn download(&self, name: &str, into: &Path) -> Result<()> {
        tools::output(self.apt("apt-get").args(["download", name]).current_dir(into)).map(drop)
    }

    fn unpacked(&self, name: &str, download: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
        let root = self.directory.join(name);
        if !root.exists() {
            eprintln!("Downloading {name} for {}", self.arch.name());
            fs::create_dir_all(self.directory.join("lists/partial"))?;
            fs::write(self.directory.join("status"), "")?;
            // A source that is not Debian's may fail, and a package that is missing says so itself.
            tools::output(self.apt("apt-get").arg("update")).ok();
            let work = tempfile::tempdir_in(&self.directory)?;
            download(work.path())?;
            tools::output(
                Command::new("sh").args(["-ec", UNPACK, "sh", "root"]).current_dir(&work),
            )?;
            fs::rename(work.path().join("root"), &root)?;
        }
        Ok(root)
    }

    fn apt(&self, program: &str) -> Command {
        let (arch, directory) = (self.arch.name(), self.directory.display());
        let mut apt = Command::new(program);
        apt.args([
            format!("-oAPT::Architecture={arch}"),
            format!("-oAPT::Architectures={arch}"),
            format!("-oDir::State::Lists={directory}/lists"),
            format!("-oDir::State::Status={directory}/status"),
            format!("-oDir::Cache={directory}"),
            "-oDebug::NoLocking=true".into(),
        ]);
        apt.env("LC_ALL", "C");
        apt
    }
}
