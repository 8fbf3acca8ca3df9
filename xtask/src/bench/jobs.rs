//! The everyday programs in `xtask/jobs`.

use ampd_tests::MIB;
use anyhow::{Context, Result};

use super::data::{Data, JOBS};
use super::work::Work;
use crate::tools::{self, apt_install};

/// The job in the module called `name`, which needs these Debian packages.
pub fn prepare(data: &Data, name: &str, limit_in_mib: u64, packages: &[&str]) -> Result<Work> {
    apt_install(packages)?;
    let python = data.python()?;
    let set = data.set(&format!("{JOBS}/{name}"), |set| {
        let made = tools::output(python.command(set.path())?.args(["-m", "jobs", name, "make"]));
        made.map(drop).with_context(|| format!("cannot make the data of {name}"))
    })?;
    // Or the first run alone would read the libraries from disk, and hold them within its limit.
    tools::output(python.command(set.path())?.args(["-c", &format!("import jobs.{name}")]))?;
    let mut command = python.command(set.path())?;
    command.args(["-m", "jobs", name, "run"]);
    Ok(Work::new(command, set.path().to_owned(), limit_in_mib * MIB))
}
