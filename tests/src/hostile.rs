//! A real capture whose names are hostile, for the tests of reports.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::{MIB, Report, Result, Scratch, Trial, locate};

/// Markup, quotes, separators, a formula, an escape sequence and invalid UTF-8.
const FILE: &[u8] = b"=1;<img src=x onerror=alert(1)>\"'\n\x1b[2J\xff";
/// The kernel keeps 15 bytes of a command's name.
const COMMAND: &[u8] = b"=2;<b>\"\x1b[H\xfe 9";

/// Traces a loop and random lookups under a limit. Leaves `capture.ampd` and a `live` report for
/// each extension in the directory.
pub fn capture(scratch: &Scratch, extensions: &[&str]) -> Result<Report> {
    let (file, program) = (OsStr::from_bytes(FILE), scratch.join(OsStr::from_bytes(COMMAND)));
    scratch.file(file, 48 * MIB)?;
    scratch.file("index", 8 * MIB)?;
    std::os::unix::fs::symlink(locate::workload(), &program)?;
    // The workload's arguments must be UTF-8, so it gets plain aliases.
    std::os::unix::fs::symlink(file, scratch.join("data"))?;
    let mut command = scratch.command("bash");
    let script = r#"exec -a workload "$0" loop data --rounds 4 then uniform index --caller b"#;
    command.args(["-c", script]).arg(&program);

    let path = |name: &str| scratch.join(name).display().to_string();
    let reports = extensions
        .iter()
        .map(|extension| format!("--report={}", path(&format!("live.{extension}"))));
    let flags: Vec<_> =
        reports.chain([format!("--record={}", path("capture.ampd")), "--observe".into()]).collect();
    let flags: Vec<_> = flags.iter().map(String::as_str).collect();
    let trial = Trial::new(command).cold(scratch.join(file)).limit(40 * MIB);
    let traced = trial.traced(&flags)?;
    assert!(!traced.ampd.stderr.contains('\x1b'), "{:?}", traced.ampd.stderr);
    Ok(traced.report)
}
