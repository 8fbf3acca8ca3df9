//! The benchmarks' Python: its pinned libraries, and the check of its types.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::tools::{self, apt_install};

const LIBRARIES: &str = include_str!("../jobs/requirements.txt");
const TYPE_CHECKER: &str = "mypy==2.5.0";

/// The machine's Python, with packages of ours in a directory.
pub struct Python {
    interpreter: PathBuf,
    packages: PathBuf,
}

impl Python {
    /// Installs the jobs' libraries and `more` in `directory`, unless just those are there already.
    pub fn install(directory: &Path, more: &[&str]) -> Result<Self> {
        apt_install(&["python3-pip"])?;
        // `python3` may be a version manager's script, which a benchmark should not trace.
        let describe = "import sys; print(sys.executable); print(sys.version)";
        let description = tools::output(Command::new("python3").args(["-c", describe]))?;
        let interpreter = description.lines().next().context("python3 printed nothing")?;

        let wanted: Vec<&str> = LIBRARIES.lines().chain(more.iter().copied()).collect();
        let (stamp, contents) =
            (directory.join(".installed"), description.clone() + &wanted.join(" "));
        if fs::read_to_string(&stamp).ok().as_ref() != Some(&contents) {
            eprintln!("Installing with pip, in {}: {}", directory.display(), wanted.join(" "));
            let _ = fs::remove_dir_all(directory);
            let pip = ["-m", "pip", "install", "--quiet", "--target"];
            tools::output(Command::new(interpreter).args(pip).arg(directory).args(wanted))?;
            fs::write(stamp, contents)?;
        }
        Ok(Self { interpreter: interpreter.into(), packages: directory.to_owned() })
    }

    /// The directory of the packages' programs.
    pub fn programs(&self) -> PathBuf {
        self.packages.join("bin")
    }

    /// The interpreter, which can import the packages and `jobs`, and run the packages' programs.
    pub fn command(&self, directory: &Path) -> Result<Command> {
        let path = env::var_os("PATH").unwrap_or_default();
        let path = [self.programs()].into_iter().chain(env::split_paths(&path));
        let mut command = Command::new(&self.interpreter);
        command.current_dir(directory).env("PATH", env::join_paths(path)?);
        command.env("PYTHONPATH", env::join_paths([&self.packages, &sources()])?);
        // Root must leave no files in the source tree.
        command.env("PYTHONDONTWRITEBYTECODE", "1");
        Ok(command)
    }
}

fn sources() -> PathBuf {
    tools::workspace().join("xtask")
}

/// Checks the jobs against the types that their libraries declare.
pub fn check_types() -> Result<()> {
    let directory = tools::target_directory().join("python");
    let python = Python::install(&directory, &[TYPE_CHECKER])?;
    let mut mypy = python.command(&sources())?;
    mypy.args(["-m", "mypy", "--strict", "--cache-dir"]).arg(directory.join(".cache"));
    tools::run(mypy.arg("jobs"))
}
