//! What must be known of a whole trace before it can be simulated.

use ampd_policies::simulate::Miniature;
use ampd_policies::{FileId, Reference, Sampling};
use anyhow::Result;
use foldhash::HashSet;

/// The coarsest sampling in a trace, and how many distinct blocks it has.
pub struct Survey {
    sampling: Sampling,
    pages: Option<HashSet<(FileId, u64)>>,
}

impl Survey {
    pub fn new(count_blocks: bool) -> Self {
        Self { sampling: Sampling::EXACT, pages: count_blocks.then(HashSet::default) }
    }

    pub fn add(&mut self, reference: &Reference) -> Result<()> {
        let coarser = reference.sampling > self.sampling;
        self.sampling = self.sampling.max(reference.sampling);
        let Self { sampling, pages: Some(pages) } = self else { return Ok(()) };
        let kept = |&(file, page): &(FileId, u64)| sampling.keeps(Sampling::hash(file, page));
        if coarser {
            pages.retain(kept);
        }
        let range = reference.range;
        let page = |index| (range.file, range.first.wrapping_add(index));
        pages.extend((0..range.pages.into()).map(page).filter(kept));
        super::engine::check_distinct(pages.len() as u64)
    }

    pub fn sampling(&self) -> Sampling {
        self.sampling
    }

    pub fn distinct_blocks(&self) -> u64 {
        Miniature(self.sampling).scale_up(self.pages.as_ref().map_or(0, HashSet::len) as u64)
    }
}
