//! Where reports go, for a live run and for `ampd report`: to files, or to standard output.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use super::Format;
use crate::support::output::{self, ReportFile};
use crate::support::text;
use crate::support::usage::BadUsage;

const STANDARD_OUTPUT: [&str; 4] = ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"];

/// Writes a report in a format.
type Fill<'a> = &'a dyn Fn(Format, &mut dyn Write) -> Result<()>;

/// One report that was asked for.
pub struct Destination {
    pub format: Format,
    place: Place,
}

enum Place {
    File(ReportFile),
    /// A descriptor of its own for what was standard output at the start.
    StandardOutput(File),
}

impl Destination {
    /// Fails now if a report could not be written later, or would replace one of `others`: files
    /// that the run also uses, each with what it is. `format` is for a name that gives none, and by
    /// itself asks for standard output.
    pub fn prepare_all(
        paths: &[PathBuf],
        format: Option<Format>,
        others: &[(&Path, &str)],
    ) -> Result<Vec<Self>> {
        let mut paths: Vec<&Path> = paths.iter().map(PathBuf::as_path).collect();
        if paths.is_empty() && format.is_some() {
            paths.push("-".as_ref());
        }
        check_usage(&paths, format, others)?;
        // A pipe may block for ever, so files come first.
        paths.sort_by_key(|path| is_standard_output(path));
        paths.into_iter().map(|path| Self::prepare(path, format)).collect()
    }

    fn prepare(path: &Path, format: Option<Format>) -> Result<Self> {
        if !is_standard_output(path) {
            let format = Format::from_path(path).or_else(|error| format.ok_or(error))?;
            return Ok(Self { format, place: Place::File(ReportFile::prepare(path)?) });
        }
        let format = format.unwrap_or(Format::Text);
        ensure!(
            format != Format::Pprof || !io::stdout().is_terminal(),
            BadUsage::new("a pprof profile is binary; redirect standard output, or name a file")
        );
        let stream = io::stdout().as_fd().try_clone_to_owned().context("no standard output")?;
        Ok(Self { format, place: Place::StandardOutput(stream.into()) })
    }

    pub fn is_standard_output(&self) -> bool {
        matches!(self.place, Place::StandardOutput(_))
    }

    pub fn write(&self, fill: Fill) -> Result<()> {
        match &self.place {
            Place::File(file) => file.write(|out| fill(self.format, out)),
            Place::StandardOutput(stream) => {
                // Each format's writer has errors of its own, which would hide a closed pipe.
                let mut report = Vec::new();
                fill(self.format, &mut report)?;
                match (&*stream).write_all(&report) {
                    // A reader such as `head` may leave early.
                    Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
                    written => written.context("cannot write the report to standard output"),
                }
            }
        }
    }

    /// For a report that cannot be made again. If it has to go elsewhere, the error says where.
    pub fn write_or_rescue(&self, fill: Fill) -> Result<()> {
        self.write(fill).map_err(|error| {
            match output::write_fallback(self.format.extension(), |out| fill(self.format, out)) {
                Some(path) => {
                    let path = text::safe(path.as_os_str().as_encoded_bytes());
                    anyhow!("{error:#}; the report was saved as {path}")
                }
                None => anyhow!("{error:#}; no temporary directory could take the report either"),
            }
        })
    }
}

fn is_standard_output(path: &Path) -> bool {
    STANDARD_OUTPUT.iter().any(|name| path.as_os_str() == *name)
}

fn check_usage(paths: &[&Path], format: Option<Format>, others: &[(&Path, &str)]) -> Result<()> {
    for &path in paths {
        let path = if is_standard_output(path) { "/dev/stdout".as_ref() } else { path };
        output::refuse_to_replace(path, others)?;
    }
    ensure!(
        paths.iter().filter(|path| is_standard_output(path)).count() <= 1,
        BadUsage::new("standard output can hold only one report; name files for the others")
    );
    let takes_format = |path: &&Path| Format::from_path(path).map_or(true, |it| Some(it) == format);
    ensure!(
        format.is_none() || paths.iter().any(takes_format),
        BadUsage::new("each report's extension overrides --format; add `-o -` for standard output")
    );
    Ok(())
}
