//! What a run prints and writes for people.

use std::io::Write;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use tokio::sync::watch;

use crate::output::ReportFile;
use crate::profile::Snapshot;
use crate::report::{self, Format};

/// The files named by `--report`. The lock keeps a report asked for by signal from landing last.
pub struct Reports(std::sync::Mutex<Vec<(Format, ReportFile)>>);

impl Reports {
    /// Fails now if any could not be written later.
    pub fn prepare(paths: &[PathBuf]) -> Result<Self> {
        let prepare = |path: &PathBuf| Ok((Format::from_path(path)?, ReportFile::prepare(path)?));
        Ok(Self(paths.iter().map(prepare).collect::<Result<Vec<_>>>()?.into()))
    }

    /// Writes each report that can be written, and returns the errors of the others. After the
    /// `last` call, no other writes anything.
    pub fn write(&self, snapshot: &Snapshot, last: bool) -> Vec<anyhow::Error> {
        let mut files = self.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        let write = |(format, file): &(Format, ReportFile)| {
            file.write(|out| report::write(*format, snapshot, out)).err()
        };
        let errors = files.iter().filter_map(write).collect();
        if last {
            files.clear();
        }
        errors
    }
}

/// Prints a line for each snapshot in which the target did something. It has a thread of its own,
/// since standard error may be a pipe that nobody reads.
pub fn print_status_lines(
    mut snapshots: watch::Receiver<Arc<Snapshot>>,
    every: std::time::Duration,
) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().build()?;
    std::thread::Builder::new().name("ampd-status".into()).spawn(move || {
        let mut printed = snapshots.borrow_and_update().clone();
        while runtime.block_on(snapshots.changed()).is_ok() {
            let snapshot = snapshots.borrow_and_update().clone();
            if snapshot.totals != printed.totals && snapshot.elapsed >= printed.elapsed + every {
                writeln!(std::io::stderr(), "{}", report::status_line(&snapshot)).ok();
                printed = snapshot;
            }
        }
    })?;
    Ok(())
}

/// Standard output belongs to the command, if there is one.
pub fn print_summary(snapshot: &Snapshot, has_command: bool) {
    let mut out: Box<dyn Write> =
        if has_command { Box::new(std::io::stderr()) } else { Box::new(std::io::stdout()) };
    out.write_all(report::summary(snapshot).as_bytes()).ok();
}
