//! What a run prints and writes for people.

use std::io::Write;
use std::os::fd::AsFd;
use std::sync::Arc;

use anyhow::Result;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::options::Options;
use crate::model::profile::Snapshot;
use crate::support::output;
use crate::views::report::{self, Destination, Presentation};

/// The reports that were asked for. The lock keeps one asked for by signal from landing last.
pub struct Reports(Mutex<Vec<Destination>>, Presentation);

impl Reports {
    /// Fails now if any could not be written later, or if one of the run's files would replace another.
    pub fn prepare(options: &Options) -> Result<Self> {
        let mut others = Vec::from_iter(options.rules.as_deref().map(|it| (it, "the rules file")));
        for (path, what) in
            [(&options.remember, "the --remember file"), (&options.record, "the recording")]
        {
            if let Some(path) = path {
                output::refuse_to_replace(path, &others)?;
                others.push((path, what));
            }
        }
        Ok(Self(
            Destination::prepare_all(&options.report, options.format, &others)?.into(),
            options.presentation,
        ))
    }

    /// If a report has standard output, sends all else that would go there to standard error: the
    /// summary, and the output of a command that is started after this.
    pub fn reserve_standard_output(&self) -> Result<()> {
        if self.0.lock().iter().any(Destination::is_standard_output) {
            rustix::stdio::dup2_stdout(std::io::stderr())?;
        }
        Ok(())
    }

    /// Writes each report that can be written, and returns the errors of the others. Standard output
    /// gets only the `last`, after which no call writes anything.
    pub fn write(&self, snapshot: &Snapshot, last: bool) -> Vec<anyhow::Error> {
        let mut reports = self.0.lock();
        let fill = &|format, out: &mut dyn Write| report::write(format, self.1, snapshot, out);
        if last {
            reports.drain(..).filter_map(|report| report.write_or_rescue(fill).err()).collect()
        } else {
            let files = reports.iter().filter(|report| !report.is_standard_output());
            files.filter_map(|report| report.write(fill).err()).collect()
        }
    }

    /// Standard output belongs to the command, if there is one.
    pub fn print_summary(&self, snapshot: &Snapshot, has_command: bool) {
        if has_command {
            self.print_to(std::io::stderr(), snapshot)
        } else {
            self.print_to(std::io::stdout(), snapshot)
        }
    }

    fn print_to(&self, mut out: impl Write + AsFd, snapshot: &Snapshot) {
        let columns = rustix::termios::tcgetwinsize(&out).ok().map(|size| size.ws_col.into());
        out.write_all(report::summary(snapshot, self.1, columns.filter(|&it| it > 0)).as_bytes())
            .ok();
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
