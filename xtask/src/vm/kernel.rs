//! Debian's kernels, and the modules that a guest must load before it can start.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use ampd_tests::files_under;
use anyhow::{Context, Result, ensure};

use crate::arch::Arch;
use crate::debian::Archive;
use crate::tools;

/// The series that Debian's meta-packages mean when they name none.
const DEFAULT_SERIES: &str = "6.1";

pub struct Kernel {
    pub name: String,
    pub image: PathBuf,
    modules: Vec<PathBuf>,
}

impl Kernel {
    /// Takes the path of a kernel, or fetches the newest of a series: `6.12`, or for pages of 16 KiB,
    /// `6.12-16k`.
    pub fn get(name: &str, arch: Arch) -> Result<Self> {
        if Path::new(name).is_file() {
            return Ok(Self { name: name.into(), image: name.into(), modules: Vec::new() });
        }
        let (series, flavour) = match name.split_once('-') {
            Some((series, pages)) => (series, format!("{}-{pages}", arch.name())),
            None => (name, format!("cloud-{}", arch.name())),
        };
        let series = if series == DEFAULT_SERIES { String::new() } else { format!("{series}-") };
        let root = Archive::of(arch).behind(&format!("linux-image-{series}{flavour}"));
        let root = root.with_context(|| {
            format!("no Debian kernel {name}; use Debian 12, or give --kernel a file")
        })?;
        let is_image = |path: &PathBuf| {
            path.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"vmlinuz"))
        };
        let image = files_under(&root.join("boot"))?
            .into_iter()
            .find(is_image)
            .context("the package has no kernel")?;
        Ok(Self {
            name: format!("Linux {name} on {}", arch.name()),
            image,
            modules: files_under(&root.join("lib/modules"))?,
        })
    }

    /// The code of these modules, each after those that it needs. One that is built in has none.
    pub fn modules(&self, names: &[&str]) -> Result<Vec<Vec<u8>>> {
        let (mut met, mut code) = (BTreeSet::new(), Vec::new());
        names.iter().try_for_each(|name| self.add_module(name, &mut met, &mut code))?;
        Ok(code)
    }

    fn add_module(
        &self,
        name: &str,
        met: &mut BTreeSet<PathBuf>,
        code: &mut Vec<Vec<u8>>,
    ) -> Result<()> {
        let spelling = |name: &str| name.replace('-', "_");
        let is_it = |path: &&PathBuf| {
            let stem = path.file_name().and_then(|it| it.to_str()?.split_once(".ko"));
            stem.is_some_and(|(stem, _)| spelling(stem) == spelling(name))
        };
        let Some(path) = self.modules.iter().find(is_it).filter(|&path| met.insert(path.clone()))
        else {
            return Ok(());
        };
        let own = if path.extension().is_some_and(|it| it == "xz") {
            unpack(path)?
        } else {
            fs::read(path)?
        };
        let needs = own
            .split(|&byte| byte == 0)
            .find_map(|it| str::from_utf8(it.strip_prefix(b"depends=")?).ok());
        needs
            .unwrap_or_default()
            .split(',')
            .try_for_each(|name| self.add_module(name, met, code))?;
        code.push(own);
        Ok(())
    }
}

fn unpack(path: &Path) -> Result<Vec<u8>> {
    tools::apt_install(&["xz-utils"])?;
    let output = Command::new("xz").arg("-dc").arg(path).output()?;
    ensure!(output.status.success(), "cannot unpack {path:?}");
    Ok(output.stdout)
}
