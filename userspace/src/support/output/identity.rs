//! Telling whether two paths name one file, which need not exist yet.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail};

use super::directory::MAX_LINKS;
use crate::support::usage::BadUsage;

/// A regular file, or a name that is still free in a directory.
#[derive(PartialEq)]
struct Identity {
    device: u64,
    inode: u64,
    free_name: Option<OsString>,
}

impl Identity {
    fn of(path: &Path) -> Option<Self> {
        let new = |status: fs::Metadata, free_name| Self {
            device: status.dev(),
            inode: status.ino(),
            free_name,
        };
        if let Ok(status) = fs::metadata(path) {
            return status.is_file().then(|| new(status, None));
        }
        let follow =
            |link: &std::path::PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
        let chain = std::iter::successors(Some(Path::new(".").join(path)), follow);
        let end = chain.take(MAX_LINKS as usize).last()?;
        Some(new(fs::metadata(end.parent()?).ok()?, Some(end.file_name()?.to_owned())))
    }
}

/// Refuses an output that is one of `others`, which each come with what they are.
pub fn refuse_to_replace(output: &Path, others: &[(&Path, &str)]) -> Result<()> {
    let Some(identity) = Identity::of(output) else { return Ok(()) };
    match others.iter().find(|(other, _)| Identity::of(other).as_ref() == Some(&identity)) {
        Some((_, what)) => {
            bail!(BadUsage::new(format!(
                "{output:?} is {what}, which would be lost; name another file"
            )))
        }
        None => Ok(()),
    }
}
