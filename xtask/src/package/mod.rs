//! Builds the Debian package and the container image, and tries each way of installing ampd.

mod deb;
pub mod image;
mod notices;
mod verify;

use std::process::Command;

use anyhow::{Result, ensure};

use crate::arch::Arch;
use crate::tools;

#[derive(clap::Args)]
pub struct Args {
    /// The processor to build for
    #[arg(long, value_enum, default_value_t)]
    arch: Arch,
    /// Also install outside the checkout, and profile a real command with the result. The git and
    /// crate ways each make a release build
    #[arg(long, num_args = 0.., value_delimiter = ',', default_missing_value = "deb,git,crate")]
    verify: Vec<verify::Way>,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        args.arch.is_own() || args.verify.is_empty(),
        "only a package for this processor can be verified"
    );
    tools::apt_install(&["binutils", "dpkg-dev", "lintian"])?;
    let package = deb::build(&args.arch.ampd()?, args.arch)?;
    tools::run(Command::new("lintian").args(["--fail-on", "error,warning"]).arg(&package))?;
    println!("Built {}, which lintian accepts", package.display());
    println!("Built {}", image::of_ampd(args.arch)?.display());
    args.verify.into_iter().try_for_each(|way| verify::install_and_profile(way, &package))
}
