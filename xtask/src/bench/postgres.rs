//! Debian's PostgreSQL, with its default settings, running TPC-H's queries on a private socket.

use std::os::unix::fs::MetadataExt;
use std::process::Command;
use std::{env, fs};

use ampd_tests::{MIB, Scratch, run, wrap};
use anyhow::{Context, Result};

use super::data::Data;
use super::work::Work;
use crate::tools::{self, apt_install};

const SCALE_FACTOR: &str = "0.3";
const LIMIT: u64 = 384 * MIB;

/// The server is the shell's child, so that its reads count and ampd follows it.
const START: &str = r#"
    export PGHOST="$PWD" PGUSER=bench PGDATABASE=postgres
    postgres -D cluster -k "$PWD" -c listen_addresses= &
    trap 'kill -INT $!; wait' EXIT
    until pg_isready -q; do kill -0 $!; sleep 0.02; done
    sql() { psql -X -q -v ON_ERROR_STOP=1 -o /dev/null "$@"; }
"#;

pub fn prepare(data: &Data) -> Result<Work> {
    apt_install(&["postgresql"])?;
    let set = data.set("tpch", |set| load(data, set))?;
    fs::write(set.join("queries.sql"), include_str!("tpch-queries.sql"))?;
    let command = as_owner(&set, &format!("{START} sql -f queries.sql -f queries.sql"))?;
    Ok(Work::new(command, set.join("cluster"), LIMIT))
}

fn load(data: &Data, set: &Scratch) -> Result<()> {
    let generate = ["csv", "--quiet", "--scale-factor", SCALE_FACTOR, "--output-dir", "csv"];
    tools::run(set.command(data.python()?.programs().join("tpchgen-cli")).args(generate))?;
    fs::write(set.join("load.sql"), include_str!("tpch-load.sql"))?;

    // The server refuses to run as root.
    let owner = env::var("SUDO_USER").ok().filter(|user| user != "root");
    tools::run(
        set.command("chown").args([&format!("{}:", owner.as_deref().unwrap_or("postgres")), "."]),
    )?;
    let script =
        format!("initdb -D cluster -U bench -A trust --no-locale; {START} sql -f load.sql");
    run(&mut as_owner(set, &script)?)?.succeeded().context(
        "PostgreSQL failed; if it cannot reach the data, pass --data /var/tmp/ampd-bench",
    )?;
    Ok(fs::remove_dir_all(set.join("csv"))?)
}

/// A shell script, run by the directory's owner with the server's programs on its path.
fn as_owner(set: &Scratch, script: &str) -> Result<Command> {
    let versions =
        fs::read_dir("/usr/lib/postgresql")?.flatten().map(|entry| entry.path().join("bin"));
    let programs =
        versions.filter(|bin| bin.join("postgres").exists()).max().context("no PostgreSQL")?;
    let mut shell = set.shell(script);
    shell.env("PATH", format!("{}:/usr/bin:/bin", programs.display()));
    let owner = fs::metadata(set.path())?;
    let (user, group) = (owner.uid().to_string(), owner.gid().to_string());
    Ok(wrap(&["setpriv", "--reuid", &user, "--regid", &group, "--clear-groups"], &shell))
}
