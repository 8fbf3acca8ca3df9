//! Programs that prefetch for themselves: finding who uses the pages that a context asked for.
//!
//! The kernel charges the disk reads to the one that asked, but the user is the one to look at.
//! A sampled reference stands for others like it, so the share of its pages that await use is
//! taken for the share of its whole weight.

use ampd_policies::{ContextId, FileId, Map, PageRange, Reference};

use super::share::Share;

/// Pages are remembered in groups of one word's bits.
const GROUP_PAGES: u64 = u64::BITS as u64;
/// Each of two generations holds this many groups, or up to 3.5 GiB.
const MAX_GROUPS: usize = 14_000;
const MAX_ASKERS: usize = 1024;

/// Pages that one context has used, and whose disk reads still stand to another's name.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub user: ContextId,
    pub file: FileId,
    pub pages: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Hints {
    pub share: Share,
    /// For each group, who asked and for which of its pages. The newer generation comes first.
    unused: [Map<(FileId, u64), (ContextId, u64)>; 2],
    /// By asker. The kernel's count of its reads can come after their pages have been used.
    claims: Map<ContextId, Claim>,
}

impl Hints {
    pub fn ask(&mut self, asker: ContextId, range: PageRange) {
        for (group, mask) in range.groups(GROUP_PAGES.ilog2() as u8) {
            if self.unused[0].len() >= self.share.of(MAX_GROUPS, MAX_GROUPS / 16) {
                self.unused.swap(0, 1);
                self.unused[0].clear();
            }
            let (who, pages) = self.unused[0].entry((range.file, group)).or_default();
            (*who, *pages) = (asker, *pages | mask);
        }
    }

    /// Forgets that these pages were asked for, and returns who asked and for how many.
    pub fn take(&mut self, range: PageRange) -> Option<(ContextId, u64)> {
        let (mut asker, mut pages) = (None, 0);
        for generation in self.unused.iter_mut().filter(|generation| !generation.is_empty()) {
            for (group, mask) in range.groups(GROUP_PAGES.ilog2() as u8) {
                if let Some((who, unused)) = generation.get_mut(&(range.file, group))
                    && *unused & mask != 0
                {
                    (asker, pages) = (Some(*who), pages + u64::from((*unused & mask).count_ones()));
                    *unused &= !mask;
                }
            }
        }
        asker.map(|asker| (asker, pages.min(range.pages.into())))
    }

    /// Takes in a reference, and returns the context that it has a new claim on, if any.
    pub fn use_pages(&mut self, reference: &Reference) -> Option<ContextId> {
        let Reference { context: user, range, weight, .. } = *reference;
        let found = if weight == 0 { None } else { self.take(range) };
        let (asker, found) = found.filter(|&(asker, _)| asker != user)?;
        if self.claims.len() >= MAX_ASKERS {
            self.claims.clear();
        }
        let earlier = self.claims.get(&asker).filter(|claim| claim.user == user);
        let pages = found * u64::from(weight) / u64::from(range.pages)
            + earlier.map_or(0, |claim| claim.pages);
        self.claims.insert(asker, Claim { user, file: range.file, pages });
        Some(asker)
    }

    pub fn claim_on(&mut self, asker: ContextId) -> Option<&mut Claim> {
        self.claims.get_mut(&asker).filter(|claim| claim.pages > 0)
    }
}
