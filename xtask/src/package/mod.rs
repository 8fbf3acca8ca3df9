//! Builds the Debian package, and tries each way of installing ampd.

mod deb;
mod notices;
mod verify;

use std::process::Command;

use anyhow::Result;

use crate::tools;

#[derive(clap::Args)]
pub struct Args {
    /// Also install outside the checkout, and profile a real command with the result. The git and
    /// crate ways each make a release build
    #[arg(long, num_args = 0.., value_delimiter = ',', default_missing_value = "deb,git,crate")]
    verify: Vec<verify::Way>,
}

pub fn run(args: Args) -> Result<()> {
    tools::apt_install(&["binutils", "dpkg-dev", "lintian"])?;
    let package = deb::build(&tools::release_ampd()?)?;
    tools::run(Command::new("lintian").args(["--fail-on", "error,warning"]).arg(&package))?;
    println!("Built {}, which lintian accepts", package.display());
    args.verify.into_iter().try_for_each(|way| verify::install_and_profile(way, &package))
}
