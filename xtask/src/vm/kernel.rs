//! Debian's kernels, unpacked into the build directory and never installed.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::tools;

pub struct Kernel {
    pub name: String,
    pub image: PathBuf,
}

impl Kernel {
    /// Takes the path of a kernel, or fetches the newest cloud kernel of a series such as `6.12`.
    pub fn get(name: &str) -> Result<Self> {
        if Path::new(name).is_file() {
            return Ok(Self { name: name.into(), image: name.into() });
        }
        let cache = tools::target_directory().join("vm");
        let image = cache.join(format!("vmlinuz-{name}"));
        if !image.exists() {
            fs::create_dir_all(&cache)?;
            fetch(name, &cache, &image)?;
        }
        Ok(Self { name: format!("Linux {name}"), image })
    }
}

fn fetch(series: &str, cache: &Path, image: &Path) -> Result<()> {
    let package = newest_package(series).or_else(|_| {
        tools::run(tools::as_root("apt-get", &[]).args(["-qq", "update"]))?;
        newest_package(series)
    })?;
    eprintln!("Downloading {package}");
    let work = tempfile::tempdir_in(cache)?;
    let unpack = r#"apt-get -qq download "$1"
        dpkg-deb --fsys-tarfile ./*.deb | tar -x --wildcards './boot/vmlinuz-*'
        mv boot/vmlinuz-* vmlinuz"#;
    tools::output(Command::new("sh").args(["-ec", unpack, "sh", &package]).current_dir(&work))?;
    Ok(fs::rename(work.path().join("vmlinuz"), image)?)
}

/// A series has a meta-package of its own, unless it is the release's default.
fn newest_package(series: &str) -> Result<String> {
    let prefix = format!("linux-image-{series}.");
    let metas = [format!("linux-image-{series}-cloud-amd64"), "linux-image-cloud-amd64".into()];
    let found = metas.iter().find_map(|meta| {
        let listing = tools::output(Command::new("apt-cache").args(["depends", meta])).ok()?;
        listing.split_whitespace().find(|word| word.starts_with(&prefix)).map(str::to_owned)
    });
    found.with_context(|| {
        format!("apt has no Debian cloud kernel {series}; use Debian 12, or give --kernel a file")
    })
}
