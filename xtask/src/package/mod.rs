//! Builds the packages and the container image, and tries each way of installing ampd.

mod deb;
pub mod image;
mod notices;
mod portable;
mod verify;

use std::process::Command;

use anyhow::{Result, ensure};

use crate::arch::Arch;
use crate::tools;

#[derive(clap::Args)]
pub struct Args {
    /// The processors to build for. They share one image
    #[arg(long, value_enum, value_delimiter = ',', default_values_t = [Arch::default()])]
    arch: Vec<Arch>,
    /// Also install outside the checkout, and profile a real command with the result. The git and
    /// crate ways each make a release build
    #[arg(long, num_args = 0.., value_delimiter = ',', default_missing_value = "deb,rpm,tarball,git,crate")]
    verify: Vec<verify::Way>,
}

pub fn run(args: Args) -> Result<()> {
    ensure!(
        args.arch.iter().any(|it| it.is_own()) || args.verify.is_empty(),
        "only a package for this processor can be verified"
    );
    tools::apt_install(&["binutils", "dpkg-dev", "lintian", "rpm"])?;
    for &arch in &args.arch {
        let deb = deb::build(&arch.ampd()?, arch)?;
        tools::run(Command::new("lintian").args(["--fail-on", "error,warning"]).arg(&deb))?;
        let portable = portable::build(&arch.static_ampd()?, arch)?;
        for path in [&deb, &portable.rpm, &portable.tarball] {
            println!("Built {}", path.display());
        }
        for &way in args.verify.iter().filter(|_| arch.is_own()) {
            verify::install_and_profile(way, &deb, &portable)?;
        }
    }
    println!("Built {}", image::of_ampd(&args.arch)?.display());
    Ok(())
}
