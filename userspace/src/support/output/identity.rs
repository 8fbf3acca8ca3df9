//! Telling whether two paths name one file, which need not exist yet.

use std::ffi::OsString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::directory::MAX_LINKS;
use crate::support::usage::BadUsage;

/// The device and inode of a regular file, or those of a directory and a name that is free in it.
fn identity(path: &Path) -> Option<(u64, u64, Option<OsString>)> {
    if let Ok(file) = fs::metadata(path) {
        return file.is_file().then(|| (file.dev(), file.ino(), None));
    }
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    let chain = std::iter::successors(Some(Path::new(".").join(path)), follow);
    let end = chain.take(MAX_LINKS as usize).last()?;
    let directory = fs::metadata(end.parent()?).ok()?;
    Some((directory.dev(), directory.ino(), Some(end.file_name()?.to_owned())))
}

/// Refuses an output that is one of `others`, which each come with what they are.
pub fn refuse_to_replace(output: &Path, others: &[(&Path, &str)]) -> Result<()> {
    let own = identity(output);
    for (other, what) in others {
        ensure!(
            own.is_none() || own != identity(other),
            BadUsage::new(format!("{output:?} is {what}, which would be lost; name another file"))
        );
    }
    Ok(())
}
