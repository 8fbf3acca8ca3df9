//! Loading and saving the file, and never replacing one that is not ours.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::{Builder, JoinHandle};

use anyhow::{Context, Result, anyhow};

use super::format::{self, Knowledge, LEFT_ALONE, MAX_BYTES, Refusal, START_BYTES};
use crate::support::output::ReportFile;
use crate::support::{complain, say};

#[derive(Default)]
pub struct Store {
    /// None if what lies there must be left alone.
    file: Option<Arc<ReportFile>>,
    path: PathBuf,
    saving: Option<JoinHandle<()>>,
}

/// The file and what it held. Opening it comes before anything is traced.
pub struct Opened(pub(super) Store, pub(super) Knowledge);

impl Opened {
    /// Fails only if nothing could ever be saved there. A file that cannot be used gets a message.
    pub fn at(path: &Path) -> Result<Self> {
        let file = ReportFile::prepare(path)?;
        let loaded = load(&file);
        match &loaded {
            Ok(Ok(_)) => {}
            Ok(Err(refusal)) => say(format_args!("{path:?} {refusal}")),
            Err(error) => say(format_args!("cannot read {path:?}: {error}; {LEFT_ALONE}")),
        }
        let file = matches!(loaded, Ok(Ok(_) | Err(Refusal::Damaged))).then(|| Arc::new(file));
        let knowledge = loaded.ok().and_then(Result::ok).unwrap_or_default();
        Ok(Self(Store { file, path: path.to_owned(), saving: None }, knowledge))
    }
}

impl Store {
    /// Saves without waiting for the disk, unless the previous save is still under way.
    pub fn save_soon(&mut self, knowledge: &Knowledge) {
        self.saving.take().map(JoinHandle::join);
        let Some(file) = self.file.clone() else { return };
        let (path, bytes) = (self.path.clone(), format::encode(knowledge));
        let save = move || save(&file, &path, &bytes).err().iter().for_each(complain);
        self.saving = Builder::new().name("ampd-remember".into()).spawn(save).ok();
    }

    pub fn save(&mut self, knowledge: &Knowledge) -> Result<()> {
        self.saving.take().map(JoinHandle::join);
        self.file.iter().try_for_each(|file| save(file, &self.path, &format::encode(knowledge)))
    }
}

fn load(file: &ReportFile) -> std::io::Result<Result<Knowledge, Refusal>> {
    let Some(existing) = file.open_existing()? else { return Ok(Ok(Knowledge::default())) };
    let is_too_large = existing.metadata()?.len() > MAX_BYTES;
    let mut bytes = Vec::new();
    existing.take(if is_too_large { START_BYTES } else { MAX_BYTES }).read_to_end(&mut bytes)?;
    Ok(match is_too_large {
        true => format::check_start(&bytes).and(Err(Refusal::TooLarge)),
        false => format::decode(&bytes),
    })
}

/// Someone may have put another file there since it was loaded.
fn save(file: &ReportFile, path: &Path, bytes: &[u8]) -> Result<()> {
    let mut start = Vec::new();
    let read = |existing: std::fs::File| existing.take(START_BYTES).read_to_end(&mut start);
    file.open_existing()
        .and_then(|existing| existing.map(read).transpose())
        .with_context(|| format!("cannot read {path:?}"))?;
    format::check_start(&start).map_err(|refusal| anyhow!("{path:?} {refusal}"))?;
    file.write(|out| Ok(out.write_all(bytes)?))
}
