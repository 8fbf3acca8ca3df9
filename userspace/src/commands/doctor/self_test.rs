//! Traces ampd's own binary as it loops over a file, and checks the report against what it did.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use ampd_policies::Pattern;
use anyhow::{Context as _, Result, bail};
use rustix::fs::Advice;

use super::{Finding, Grade};
use crate::support::units::PAGE_SIZE;
use crate::views::report::json::types::{Context, Report, Summary};

const FILE_PAGES: u64 = 2048;
const PASSES: u64 = 4;

/// The target's side.
pub fn loop_over(path: &Path) -> Result<()> {
    let mut buffer = vec![0; 256 << 10];
    // The count is hidden so that the compiler cannot make a call site of each pass.
    for _ in 0..std::hint::black_box(PASSES) {
        read_through(path, &mut buffer)?;
    }
    Ok(())
}

#[inline(never)]
fn read_through(path: &Path, buffer: &mut [u8]) -> Result<()> {
    let mut file = File::open(path)?;
    while file.read(buffer)? > 0 {}
    Ok(())
}

pub fn run(directory: &Path) -> Vec<Finding> {
    if rustix::fs::statfs(directory).is_ok_and(|found| found.f_type == libc::TMPFS_MAGIC) {
        let detail = format!("{directory:?} is on tmpfs, whose pages have no disk to return to");
        return vec![Finding::warning("self-test", detail, "give --directory one on a disk")];
    }
    match trace_loop(directory) {
        Ok(reader) => judge(&reader).into(),
        Err(error) => vec![Finding::from_error("self-test", Grade::Failure, &format!("{error:#}"))],
    }
}

fn trace_loop(parent: &Path) -> Result<Context> {
    const NAME: &str = "self-test.data";
    let unwritable = |error: std::io::Error| {
        let cause = error.kind();
        anyhow::anyhow!("cannot write in {parent:?}: {cause}; choose another with --directory")
    };
    let directory = tempfile::Builder::new().prefix("ampd-doctor-").tempdir_in(parent);
    let directory = directory.map_err(unwritable)?;
    let [data, report] = [NAME, "report.json"].map(|name| directory.path().join(name));
    write_uncached(&data).map_err(unwritable)?;

    let ampd = std::env::current_exe()?;
    let mut command = Command::new(&ampd);
    // The ring holds every stack of the run, so that a busy machine is not taken for a broken one.
    command.args(["--observe", "--exact", "--ring-size=32M", "--plain", "--report"]).arg(&report);
    command.arg("--").arg(&ampd).args(["doctor", "--loop-over"]).arg(&data);
    // The target is to run as the owner of the file.
    let output = command.env_remove("SUDO_UID").stdin(Stdio::null()).output()?;
    if !output.status.success() {
        let complaint = String::from_utf8_lossy(&output.stderr);
        let complaint = complaint.lines().last().unwrap_or_default().trim_start_matches("ampd: ");
        bail!("tracing ended with {}: {complaint}", output.status);
    }
    let report: Report = serde_json::from_slice(&fs::read(report)?)?;
    let uses_data = |reader: &Context| reader.files.iter().any(|file| file.path.ends_with(NAME));
    report
        .contexts
        .into_iter()
        .filter(uses_data)
        .max_by_key(|reader| reader.summary.counts.references)
        .context(
            "the probes saw no read of the file; try --directory on ext4, XFS or btrfs, \
         since this filesystem may bypass the page cache",
        )
}

fn write_uncached(path: &Path) -> std::io::Result<()> {
    let mut file = File::create_new(path)?;
    file.write_all(&vec![0xa5; (FILE_PAGES * PAGE_SIZE) as usize])?;
    file.sync_data()?;
    Ok(rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?)
}

fn judge(reader: &Context) -> [Finding; 3] {
    const REPORT_IT: &str = "report it, with this output and the filesystem's type";
    let is_near =
        |count: Option<u64>, truth: u64| count.is_some_and(|n| n.abs_diff(truth) <= truth / 20);
    let shown = |count: Option<u64>| count.map_or("an unknown number".into(), |n| n.to_string());
    let finding = |subject, is_right, detail: String, fix| match is_right {
        true => Finding::good(subject, detail),
        false => Finding::failure(subject, detail, fix),
    };
    let Summary { pattern, counts, .. } = reader.summary;
    let references = FILE_PAGES * PASSES;
    let stack = if reader.stack_complete { "whole" } else { "incomplete" };
    [
        finding(
            "self-test: pattern",
            pattern == Pattern::Loop && is_near(counts.references, references),
            format!(
                "{}, from {} of {references} references",
                pattern.name(),
                shown(counts.references)
            ),
            REPORT_IT,
        ),
        finding("self-test: stack", reader.stack_complete, stack.into(), REPORT_IT),
        finding(
            "self-test: advice",
            is_near(counts.pages_read, FILE_PAGES),
            format!(
                "{} of {FILE_PAGES} dropped pages came back from disk",
                shown(counts.pages_read)
            ),
            "try --directory on ext4, XFS or btrfs, since this filesystem may ignore advice",
        ),
    ]
}
